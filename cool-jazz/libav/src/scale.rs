use std::fmt;

use cool_jazz::Result;
use cool_jazz_pipeline::{Item, Output, Stage};
use ffmpeg_next::Rational;
use ffmpeg_next::ffi::AVPixelFormat;
use ffmpeg_next::frame::Video;

use crate::filter::{Chain, Filter};
use crate::format::{DisplayParams, VideoFormat, ratio, rational};
use crate::picture::{Picture, is_full_range};
use crate::sys::frame;

const MAX_SIDE: u32 = 16_384;

/// Converts pictures to 8-bit 4:2:0, and can resize them. It holds none back, so it can run in
/// [parallel](cool_jazz_pipeline::Track::parallel).
pub struct Scaler {
    size: Option<(u32, u32)>,
    filter: Filter,
}

impl Scaler {
    /// Turns pictures upright and makes them this size, with a limited range. Their pixel aspect changes so
    /// that they keep their shape on a screen.
    ///
    /// # Errors
    /// If a side is 0 or above 16,384.
    pub fn new(width: u32, height: u32) -> Result<Scaler> {
        if ![width, height].iter().all(|side| (1..=MAX_SIDE).contains(side)) {
            return Err(
                format!("cannot scale to {width}x{height}: a side is 1 to {MAX_SIDE}").into()
            );
        }
        Ok(Scaler { size: Some((width, height)), filter: Filter::default() })
    }

    /// Leaves the size, the turns and the mirror as they are. A picture that is 8-bit 4:2:0 is not copied.
    pub fn same_size() -> Scaler {
        Scaler { size: None, filter: Filter::default() }
    }

    /// What it makes of pictures in the format `input`.
    pub fn format(&self, input: VideoFormat) -> VideoFormat {
        let (width, height) = self.size.unwrap_or((input.width, input.height));
        let display = self.display((input.width, input.height), input.display);
        VideoFormat { width, height, display, ..input }
    }

    fn display(&self, coded: (u32, u32), display: DisplayParams) -> DisplayParams {
        let Some(size) = self.size else { return display };
        let shape = rational(coded) * rational(display.pixel_aspect);
        let shape = if display.quarter_turns % 2 == 1 { shape.invert() } else { shape };
        // H.264 has 16 bits for each term.
        let (Ok(aspect) | Err(aspect)) =
            (shape / rational(size)).reduce_with_limit(u16::MAX.into());
        DisplayParams {
            pixel_aspect: ratio(aspect).unwrap_or((1, 1)),
            quarter_turns: 0,
            is_mirrored: false,
            is_full_range: false,
            ..display
        }
    }

    fn chain(&self, Picture { frame, display }: &Picture) -> Chain {
        let (width, height) = (frame.width(), frame.height());
        let format = AVPixelFormat::from(frame.format()) as i32;
        let Rational(across, down) = rational(display.pixel_aspect);
        let input = format!(
            "video_size={width}x{height}:pix_fmt={format}:time_base=1/1:pixel_aspect={across}/{down}"
        );
        let filters = match self.size {
            None => "scale=flags=bicubic,format=yuv420p|yuvj420p".into(),
            Some((width, height)) => {
                let mirror = if display.is_mirrored { "hflip," } else { "" };
                let turn = ["", "transpose=clock,", "hflip,vflip,", "transpose=cclock,"]
                    [usize::from(display.quarter_turns % 4)];
                let range = if display.is_full_range { ":in_range=pc:out_range=tv" } else { "" };
                format!("{mirror}{turn}scale={width}:{height}:flags=bicubic{range},format=yuv420p")
            }
        };
        Chain { prefix: "", input, filters }
    }
}

impl Stage for Scaler {
    type In = Picture;
    type Out = Picture;

    async fn process(&mut self, item: Item<Picture>, out: &mut Output<Picture>) -> Result<()> {
        let Item { time, value: picture } = item;
        if self.size.is_none() && picture.planes().is_some() {
            out.send(time, picture).await;
            return Ok(());
        }
        let mut display = self.display((picture.width(), picture.height()), picture.display);
        for frame in self.filter.push(self.chain(&picture), frame::share(&picture.frame))? {
            let frame = Video::from(frame);
            display.is_full_range &= is_full_range(&frame);
            out.send(time, Picture { frame, display }).await;
        }
        Ok(())
    }
}

impl fmt::Debug for Scaler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Scaler").field(&self.size).finish()
    }
}
