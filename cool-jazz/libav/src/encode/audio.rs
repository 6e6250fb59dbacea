use std::fmt;

use cool_jazz::Result;
use cool_jazz_pipeline::{Item, Output, Stage};
use ffmpeg_next::encoder::Encoder;
use ffmpeg_next::{Frame, media};

use super::{Codec, find};
use crate::filter::Filter;
use crate::format::{AudioFormat, Stream};
use crate::packet::Packet;
use crate::resample::{conversion, filter_sound};
use crate::sound::{INTERLEAVED, Sound};
use crate::sys::{self, container};
use crate::threads::Threads;
use crate::time::{nanos, per_sample};

/// Encodes sound. It takes any format, in blocks of any length.
pub struct AudioEncoder {
    codec: Codec,
    format: AudioFormat,
    convert: (Filter, String),
    /// This is apart, since it must keep its samples when the input changes format.
    cut_into_frames: (Filter, String),
}

impl AudioEncoder {
    /// Opens the encoder that FFmpeg calls `name`, such as `aac`, with `options` such as `("b", "128k")`.
    /// The stream will be in `format`.
    ///
    /// # Errors
    /// If there is no such encoder, or it refuses the format or an option.
    pub fn new(name: &str, format: AudioFormat, options: &[(&str, &str)]) -> Result<AudioEncoder> {
        let (format, found) = (format.check()?, find(name, media::Type::Audio)?.audio()?);
        let sample = found.formats().and_then(|mut all| all.next()).unwrap_or(INTERLEAVED);
        let configure = move |encoder: Encoder| {
            let mut audio = encoder.audio()?;
            audio.set_format(sample);
            audio.set_rate(format.rate as i32);
            audio.set_time_base(per_sample(format.rate));
            sys::codec::set_default_layout(&mut audio, format.channels);
            Ok(audio.open()?.0.0)
        };
        let codec = Codec::new(name, options, Threads::One, Box::new(configure))?;
        let fields = container::fields(&codec.parameters);
        // The codec would read beyond the frames that it is given.
        if (fields.channels, fields.sample_rate) != (format.channels.into(), format.rate as i32) {
            return Err(format!("the options for {name} contradict {format:?}").into());
        }
        let framing = match fields.frame_size {
            0 => "anull".into(),
            samples => format!("asetnsamples=n={samples}:pad=0"),
        };
        let convert = (Filter::default(), conversion(format, sample));
        Ok(AudioEncoder { codec, format, convert, cut_into_frames: (Filter::default(), framing) })
    }

    /// Describes what it sends.
    pub fn stream(&self) -> Stream<AudioFormat> {
        self.codec.stream(self.format)
    }

    async fn encode(&mut self, converted: Vec<Frame>, out: &mut Output<Packet>) -> Result<()> {
        for block in converted {
            let ((filter, filters), time) = (&mut self.cut_into_frames, block.pts().unwrap_or(0));
            for frame in filter_sound(filter, filters, block.into(), time)? {
                self.codec.encode(Some(frame), out).await?;
            }
        }
        Ok(())
    }
}

impl Stage for AudioEncoder {
    type In = Sound;
    type Out = Packet;

    async fn process(&mut self, item: Item<Sound>, out: &mut Output<Packet>) -> Result<()> {
        let (filter, filters) = &mut self.convert;
        let converted = filter_sound(filter, filters, item.value.0, nanos(item.time))?;
        self.encode(converted, out).await
    }

    async fn drain(&mut self, out: &mut Output<Packet>) -> Result<()> {
        let converted = self.convert.0.drain()?;
        self.encode(converted, out).await?;
        for frame in self.cut_into_frames.0.drain()?.into_iter().map(Some).chain([None]) {
            self.codec.encode(frame, out).await?;
        }
        Ok(())
    }

    fn reset(&mut self) {
        (self.convert.0, self.cut_into_frames.0) = Default::default();
        self.codec.reset();
    }
}

impl fmt::Debug for AudioEncoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("AudioEncoder").field(&self.stream()).finish()
    }
}
