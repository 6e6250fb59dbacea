use std::fmt;

use cool_jazz::Result;
use cool_jazz_pipeline::{Item, Output, Stage};
use ffmpeg_next::codec::Id;
use ffmpeg_next::encoder::Encoder;
use ffmpeg_next::format::Pixel;
use ffmpeg_next::{Rational, color, media, picture};

use super::{Codec, find};
use crate::format::{ColorMatrix, Stream, VideoFormat, ratio, rational};
use crate::packet::Packet;
use crate::picture::Picture;
use crate::sys::frame;
use crate::threads::Threads;
use crate::time::nanos;

/// It counts the frames of all the usual rates exactly, as well as milliseconds.
const TIME_BASE: Rational = Rational(1, 120_000);

/// Encodes 8-bit 4:2:0 pictures of one size, as a [`Scaler`](crate::Scaler) sends them. Each keeps its timestamp.
pub struct VideoEncoder {
    codec: Codec,
    format: VideoFormat,
}

impl VideoEncoder {
    /// Opens the encoder that FFmpeg calls `name`, such as `libx264`, with `options` such as `("crf", "20")`.
    ///
    /// # Errors
    /// If there is no such encoder, or it refuses the format or an option.
    pub fn new(
        name: &str,
        format: VideoFormat,
        options: &[(&str, &str)],
        threads: Threads,
    ) -> Result<VideoEncoder> {
        let frame_time = format.frame_time();
        ratio(frame_time).ok_or("an encoder needs a frame rate above zero")?;
        let time_base = match find(name, media::Type::Video)?.id() {
            // These write it into the stream, in few bits.
            Id::MPEG1VIDEO | Id::MPEG2VIDEO | Id::MPEG4 => frame_time,
            _ => TIME_BASE,
        };
        let configure = move |encoder: Encoder| {
            let (mut video, display) = (encoder.video()?, format.display);
            video.set_width(format.width);
            video.set_height(format.height);
            video.set_format(Pixel::YUV420P);
            video.set_time_base(time_base);
            video.set_frame_rate(Some(frame_time.invert()));
            video.set_aspect_ratio(rational(display.pixel_aspect));
            video.set_colorspace(
                display.matrix.map_or(color::Space::Unspecified, ColorMatrix::space),
            );
            video.set_color_primaries(display.primaries);
            video.set_color_transfer_characteristic(display.transfer);
            if display.is_full_range {
                video.set_color_range(color::Range::JPEG);
            }
            Ok(video.open()?.0.0)
        };
        Ok(VideoEncoder { codec: Codec::new(name, options, threads, Box::new(configure))?, format })
    }

    /// Describes what it sends.
    pub fn stream(&self) -> Stream<VideoFormat> {
        self.codec.stream(self.format)
    }
}

impl Stage for VideoEncoder {
    type In = Picture;
    type Out = Packet;

    async fn process(&mut self, item: Item<Picture>, out: &mut Output<Packet>) -> Result<()> {
        let (mut picture, VideoFormat { width, height, display, .. }) = (item.value, self.format);
        if picture.planes().is_none() || (picture.width(), picture.height()) != (width, height) {
            let wanted = format!("8-bit 4:2:0 at {width}x{height}");
            return Err(format!("{picture:?} is not {wanted}; put a `Scaler` first").into());
        }
        // The encoder would otherwise repeat the choices of the one that made the input.
        picture.frame.set_kind(picture::Type::None);
        frame::set_pixel_aspect(&mut picture.frame, rational(display.pixel_aspect));
        picture.frame.set_format(Pixel::YUV420P);
        picture.frame.set_pts(Some(nanos(item.time)));
        self.codec.encode(Some(frame::share(&picture.frame)), out).await
    }

    async fn drain(&mut self, out: &mut Output<Packet>) -> Result<()> {
        self.codec.encode(None, out).await
    }

    fn reset(&mut self) {
        self.codec.reset();
    }
}

impl fmt::Debug for VideoEncoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("VideoEncoder").field(&self.stream()).finish()
    }
}
