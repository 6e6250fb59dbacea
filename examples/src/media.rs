//! What flows through the pipeline. Every time here counts from the start of the clip.

use std::time::Duration;

use rusty_h264_common::YuvFrame;
use yuv::{YuvRange, YuvStandardMatrix};

/// One coded picture (Annex B), or one coded stretch of sound.
pub(crate) struct Packet {
    pub(crate) data: Vec<u8>,
    pub(crate) timing: Timing,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Timing {
    /// When the content is presented. `None` if it is cut out, and decoded only because later
    /// packets build on it.
    pub(crate) pts: Option<Duration>,
    /// How much sound is cut from the packet's start.
    pub(crate) skip: Duration,
    /// When the packet is needed: nothing in it or after it is presented earlier.
    pub(crate) dts: Duration,
    /// The `dts` of the next packet, if there is one.
    pub(crate) next_dts: Option<Duration>,
}

/// A decoded picture: 8-bit, 4:2:0.
#[derive(Clone)]
pub(crate) struct Picture {
    pub(crate) pts: Duration,
    pub(crate) planes: YuvFrame,
}

/// A picture ready for the screen: rows of `0x00RRGGBB`.
pub(crate) struct Frame {
    pub(crate) size: Size,
    pub(crate) pixels: Vec<u32>,
}

/// Decoded sound, with the channels interleaved.
#[derive(Clone)]
pub(crate) struct Block {
    pub(crate) pts: Duration,
    pub(crate) duration: Duration,
    pub(crate) samples: Vec<i16>,
}

#[derive(Clone)]
pub(crate) struct VideoFormat {
    /// The H.264 sequence and picture parameter sets, as Annex B.
    pub(crate) parameter_sets: Vec<u8>,
    pub(crate) size: Size,
    /// The width and height of one pixel, as a ratio.
    pub(crate) pixel_aspect: (u32, u32),
    /// Frames and seconds, as a ratio. Playback follows each picture's own time instead.
    pub(crate) frame_rate: (u32, u32),
    /// How many pictures may be out of order although their times do not show it, as happens when
    /// a raw stream with B-frames is copied into a container.
    pub(crate) hidden_reordering: usize,
    pub(crate) matrix: YuvStandardMatrix,
    pub(crate) range: YuvRange,
}

#[derive(Clone)]
pub(crate) struct AudioFormat {
    pub(crate) codec: AudioCodec,
    pub(crate) rate: u32,
    pub(crate) channels: u16,
}

#[derive(Clone)]
pub(crate) enum AudioCodec {
    /// AAC-LC, with its `AudioSpecificConfig`.
    Aac(Vec<u8>),
    /// Big-endian 16-bit samples.
    Pcm,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Size {
    pub(crate) width: u32,
    pub(crate) height: u32,
}

impl Picture {
    pub(crate) fn size(&self) -> Size {
        Size { width: self.planes.width as u32, height: self.planes.height as u32 }
    }
}

impl VideoFormat {
    /// The picture's size in square pixels.
    pub(crate) fn display_size(&self) -> Size {
        let (across, down) = self.pixel_aspect;
        let width = f64::from(self.size.width) * f64::from(across) / f64::from(down);
        Size { width: (width.round() as u32).max(1), height: self.size.height }
    }
}

impl AudioFormat {
    /// How long this many interleaved samples last.
    pub(crate) fn duration_of(&self, samples: usize) -> Duration {
        Duration::from_secs((samples / usize::from(self.channels)) as u64) / self.rate
    }

    /// How many interleaved samples last this long.
    pub(crate) fn samples_in(&self, duration: Duration) -> usize {
        let frames = (duration.as_secs_f64() * f64::from(self.rate)).round() as usize;
        frames.saturating_mul(self.channels.into())
    }
}

impl Size {
    /// The largest size of this shape that fits in `bounds`.
    pub(crate) fn fit(self, bounds: Size) -> Size {
        let ratio = |bound: u32, side: u32| f64::from(bound) / f64::from(side);
        let zoom = ratio(bounds.width, self.width).min(ratio(bounds.height, self.height));
        let zoomed = |side: u32| ((f64::from(side) * zoom).round() as u32).max(1);
        Size { width: zoomed(self.width), height: zoomed(self.height) }
    }

    pub(crate) fn area(self) -> usize {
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
