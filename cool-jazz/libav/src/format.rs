//! What a track holds.

use std::fmt;

use ffmpeg_next::codec::Parameters;
use ffmpeg_next::{Rational, color};

/// Describes a track of [`Packet`](crate::Packet)s, to a decoder or a muxer.
#[derive(Clone)]
pub struct Stream<F> {
    pub(crate) format: F,
    pub(crate) parameters: Parameters,
    pub(crate) time_base: Rational,
    /// An encoder keeps its parameter sets out of the packets, where some containers need them.
    pub(crate) lacks_headers: bool,
}

/// The shape of a track's pictures when it begins.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct VideoFormat {
    /// As coded, before any turn. A live stream that has yet to show a picture may say zero.
    pub width: u32,
    /// The same.
    pub height: u32,
    /// Frames and seconds, as a ratio. Each picture has its own timestamp as well.
    pub frame_rate: (u32, u32),
    /// How they are to be shown.
    pub display: DisplayParams,
}

/// The shape of a track's sound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AudioFormat {
    /// Samples of each channel in a second.
    pub rate: u32,
    /// Above two, they are in FFmpeg's order.
    pub channels: u16,
}

/// How a picture is meant to be shown. The default is upright, in square pixels, with a limited range.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct DisplayParams {
    /// The width and height of one pixel, as a ratio.
    pub pixel_aspect: (u32, u32),
    /// Clockwise, from 0 to 3.
    pub quarter_turns: u8,
    /// Whether left and right change places, before the turns.
    pub is_mirrored: bool,
    /// `None` if the stream does not say, or names another.
    pub matrix: Option<ColorMatrix>,
    /// Whether black is 0 and white 255, and not 16 and 235.
    pub is_full_range: bool,
    pub(crate) primaries: color::Primaries,
    pub(crate) transfer: color::TransferCharacteristic,
}

/// How YUV is made from RGB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ColorMatrix {
    /// Standard definition, and JPEG.
    Bt601,
    /// High definition.
    Bt709,
    /// Ultra-high definition.
    Bt2020,
}

/// Where a display matrix has the part that turns and mirrors, and its unit there.
const LINEAR_PART: [usize; 4] = [0, 1, 3, 4];
const UNIT: i32 = 1 << 16;

impl<F: Copy> Stream<F> {
    /// What it decodes to.
    pub fn format(&self) -> F {
        self.format
    }

    /// FFmpeg's name for its codec, such as `h264`.
    pub fn codec(&self) -> &'static str {
        self.parameters.id().name()
    }
}

impl<F: Copy + fmt::Debug> fmt::Debug for Stream<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Stream").field(&self.codec()).field(&self.format).finish()
    }
}

impl VideoFormat {
    pub(crate) fn frame_time(&self) -> Rational {
        rational(self.frame_rate).invert()
    }
}

impl Default for DisplayParams {
    fn default() -> DisplayParams {
        DisplayParams {
            pixel_aspect: (1, 1),
            quarter_turns: 0,
            is_mirrored: false,
            matrix: None,
            is_full_range: false,
            primaries: color::Primaries::Unspecified,
            transfer: color::TransferCharacteristic::Unspecified,
        }
    }
}

impl DisplayParams {
    /// Takes the mirror and the nearest quarter turn from a display matrix.
    pub(crate) fn orient(&mut self, matrix: &[u8]) {
        let (cells, _) = matrix.as_chunks();
        let cell = |at: usize| cells.get(at).map_or(0.0, |&it| f64::from(i32::from_ne_bytes(it)));
        let [a, b, c, d] = LINEAR_PART.map(cell);
        self.is_mirrored = a * d < b * c;
        let angle = if self.is_mirrored { (-b).atan2(-a) } else { b.atan2(a) };
        self.quarter_turns = (angle.to_degrees() / 90.0).round().rem_euclid(4.0) as u8;
    }

    /// `None` if it is upright.
    pub(crate) fn display_matrix(&self) -> Option<Vec<u8>> {
        let (cos, sin) = [(1, 0), (0, 1), (-1, 0), (0, -1)][usize::from(self.quarter_turns % 4)];
        let flip = if self.is_mirrored { -1 } else { 1 };
        let mut cells = [0, 0, 0, 0, 0, 0, 0, 0, 1 << 30];
        for (at, cell) in LINEAR_PART.into_iter().zip([flip * cos, flip * sin, -sin, cos]) {
            cells[at] = cell * UNIT;
        }
        ((flip, cos) != (1, 1)).then(|| cells.into_iter().flat_map(i32::to_ne_bytes).collect())
    }
}

impl ColorMatrix {
    pub(crate) fn of(space: color::Space) -> Option<ColorMatrix> {
        match space {
            // FFmpeg converts RGB by this one.
            color::Space::BT470BG | color::Space::SMPTE170M | color::Space::RGB => {
                Some(ColorMatrix::Bt601)
            }
            color::Space::BT709 => Some(ColorMatrix::Bt709),
            color::Space::BT2020NCL | color::Space::BT2020CL => Some(ColorMatrix::Bt2020),
            _ => None,
        }
    }

    pub(crate) fn space(self) -> color::Space {
        match self {
            ColorMatrix::Bt601 => color::Space::SMPTE170M,
            ColorMatrix::Bt709 => color::Space::BT709,
            ColorMatrix::Bt2020 => color::Space::BT2020NCL,
        }
    }
}

/// `None` for libav's "unknown".
pub(crate) fn ratio(Rational(above, below): Rational) -> Option<(u32, u32)> {
    (above > 0 && below > 0).then_some((above as u32, below as u32))
}

pub(crate) fn rational((above, below): (u32, u32)) -> Rational {
    Rational(above as i32, below as i32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_orientation_comes_back_from_its_matrix() {
        for case in 1..8 {
            let (quarter_turns, is_mirrored) = (case % 4, case >= 4);
            let given = DisplayParams { quarter_turns, is_mirrored, ..Default::default() };
            let mut found = DisplayParams::default();
            found.orient(&given.display_matrix().unwrap());
            assert_eq!(found, given);
        }
        assert_eq!(DisplayParams::default().display_matrix(), None);
    }
}
