//! What flows through the pipeline. Every time here is a timestamp on the pipeline's clock.

use std::time::Duration;

use rusty_h264_common::YuvFrame;
use symphonia::core::codecs::audio::AudioCodecParameters;
use yuv::{YuvRange, YuvStandardMatrix};

/// One coded picture (Annex B), or one coded stretch of sound.
pub struct Packet {
    pub data: Vec<u8>,
    pub timing: Timing,
    /// Whether decoding can start here.
    pub is_key: bool,
    /// Why it does not follow on from the packet before, if it does not.
    pub gap: Option<Gap>,
    /// How many came before it, in a live stream. A seek in another stream discards those that are under way.
    pub count: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Gap {
    /// Packets were lost or shed.
    Loss,
    /// The user has gone elsewhere in the clip.
    Seek,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Timing {
    /// When the content is presented. `None` if it is cut out, and decoded only because later
    /// packets build on it.
    pub pts: Option<Duration>,
    /// How much sound is cut from the packet's start.
    pub skip: Duration,
    /// How much sound is cut from its end.
    pub trim: Duration,
    /// When the packet is needed: nothing in it or after it is presented earlier.
    pub dts: Duration,
    /// The `dts` of the next packet, if there is one.
    pub next_dts: Option<Duration>,
}

/// A decoded picture: 8-bit, 4:2:0.
#[derive(Clone)]
pub struct Picture {
    pub pts: Duration,
    pub planes: YuvFrame,
    pub display: DisplayParams,
}

/// How a picture is meant to be shown.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DisplayParams {
    /// The width and height of one pixel, as a ratio.
    pub pixel_aspect: (u32, u32),
    /// Clockwise, from 0 to 3.
    pub quarter_turns: u8,
    /// Whether left and right change places, before the turns.
    pub is_mirrored: bool,
    pub matrix: YuvStandardMatrix,
    pub range: YuvRange,
}

/// A picture ready for the screen: rows of `0x00RRGGBB`.
pub struct Frame {
    pub pts: Duration,
    pub size: Size,
    pub pixels: Vec<u32>,
}

/// Decoded sound, with the channels interleaved.
#[derive(Clone)]
pub struct Block {
    pub pts: Duration,
    pub samples: Vec<i16>,
    /// Whether its stream ends with it.
    pub is_last: bool,
}

/// One stream's sound in the format of the mix.
pub struct ResampledBlock {
    pub stream: usize,
    /// Where it starts, in sample frames.
    pub at: u64,
    pub samples: Vec<i16>,
    pub is_last: bool,
}

#[derive(Clone)]
pub struct VideoFormat {
    /// The H.264 sequence and picture parameter sets, as Annex B. They may come with the stream.
    pub parameter_sets: Vec<u8>,
    pub size: Size,
    pub display: DisplayParams,
    /// Frames and seconds, as a ratio. Playback follows each picture's own time instead.
    pub frame_rate: (u32, u32),
    /// How many pictures may be out of order although their times do not show it, as happens when
    /// a raw stream with B-frames is copied into a container.
    pub reorder_frames: usize,
}

#[derive(Clone)]
pub struct AudioFormat {
    pub codec: AudioCodec,
    /// What it decodes to: mono or stereo, however many channels are coded.
    pub pcm: PcmFormat,
}

#[derive(Clone)]
pub enum AudioCodec {
    /// Big-endian 16-bit samples.
    L16,
    /// G.711 µ-law.
    Pcmu,
    /// Anything that symphonia decodes.
    Other(Box<AudioCodecParameters>),
}

/// The shape of decoded sound. A sample frame is one sample of each channel.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PcmFormat {
    pub rate: u32,
    pub channels: u16,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Size {
    pub width: u32,
    pub height: u32,
}

impl Picture {
    pub fn size(&self) -> Size {
        Size { width: self.planes.width as u32, height: self.planes.height as u32 }
    }
}

impl Default for DisplayParams {
    fn default() -> Self {
        let (matrix, range) = (YuvStandardMatrix::Bt601, YuvRange::Limited);
        Self { pixel_aspect: (1, 1), quarter_turns: 0, is_mirrored: false, matrix, range }
    }
}

impl DisplayParams {
    /// Whether a picture is neither mirrored nor turned.
    pub fn is_upright(self) -> bool {
        self.quarter_turns == 0 && !self.is_mirrored
    }

    /// The size of a picture once it is upright, in square pixels.
    pub fn upright_size(self, coded: Size) -> Size {
        let (across, down) = self.pixel_aspect;
        let width = f64::from(coded.width) * f64::from(across) / f64::from(down);
        Size { width: (width.round() as u32).max(1), ..coded }.turned(self.quarter_turns)
    }
}

impl Default for VideoFormat {
    /// Stands in until a stream has described itself.
    fn default() -> Self {
        Self {
            parameter_sets: Vec::new(),
            size: Size { width: 640, height: 360 },
            display: DisplayParams::default(),
            frame_rate: (30, 1),
            reorder_frames: 0,
        }
    }
}

impl PcmFormat {
    /// How many sample frames these interleaved samples make.
    pub fn frames_of(self, samples: &[i16]) -> u64 {
        (samples.len() / usize::from(self.channels)) as u64
    }

    pub fn frames_in(self, duration: Duration) -> u64 {
        (duration.as_secs_f64() * f64::from(self.rate)).round() as u64
    }

    pub fn samples_in(self, frames: u64) -> usize {
        (frames as usize).saturating_mul(self.channels.into())
    }

    pub fn duration_of(self, frames: u64) -> Duration {
        Duration::from_secs(frames) / self.rate
    }

    /// When a block of this shape ends.
    pub fn end_of(self, block: &Block) -> Duration {
        block.pts + self.duration_of(self.frames_of(&block.samples))
    }
}

impl Size {
    /// The largest size of this shape that fits in `bounds`.
    pub fn fit(self, bounds: Size) -> Size {
        let ratio = |bound: u32, side: u32| f64::from(bound) / f64::from(side);
        let zoom = ratio(bounds.width, self.width).min(ratio(bounds.height, self.height));
        let zoomed = |side: u32| ((f64::from(side) * zoom).round() as u32).max(1);
        Size { width: zoomed(self.width), height: zoomed(self.height) }
    }

    pub fn turned(self, quarter_turns: u8) -> Size {
        if quarter_turns % 2 == 1 { Size { width: self.height, height: self.width } } else { self }
    }

    /// By convention, untagged video has the colours of television at its size.
    pub(crate) fn usual_matrix(self) -> YuvStandardMatrix {
        let is_hd = self.width >= 1280 || self.height > 576;
        if is_hd { YuvStandardMatrix::Bt709 } else { YuvStandardMatrix::Bt601 }
    }

    pub fn area(self) -> usize {
        self.width as usize * self.height as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fitting_keeps_the_shape_and_at_least_one_pixel() {
        let size = |width, height| Size { width, height };
        let bounds = size(1280, 720);
        assert_eq!(size(1920, 1080).fit(bounds), bounds);
        assert_eq!(size(1080, 1920).fit(bounds), size(405, 720));
        assert_eq!(size(320, 240).fit(bounds), size(960, 720));
        assert_eq!(size(8192, 2).fit(bounds), size(1280, 1));
    }
}
