use std::fmt;

use cool_jazz::Result;
use cool_jazz_pipeline::{Item, Output, Stage};
use ffmpeg_next::Frame;
use ffmpeg_next::format::Sample;
use ffmpeg_next::frame::Audio;

use crate::filter::{Chain, Filter};
use crate::format::AudioFormat;
use crate::sound::{INTERLEAVED, Sound};
use crate::sys::frame;
use crate::time::{item_time, nanos, per_sample, to_ticks};

/// Converts sound to interleaved 16-bit samples in one format, mixing its channels as FFmpeg does.
pub struct Resampler {
    format: AudioFormat,
    filters: String,
    filter: Filter,
}

impl Resampler {
    /// One that sends sound in `format`.
    ///
    /// # Errors
    /// If the rate is 0, or there are not 1 to 64 channels.
    pub fn new(format: AudioFormat) -> Result<Resampler> {
        let filters = conversion(format.check()?, INTERLEAVED);
        Ok(Resampler { format, filters, filter: Filter::default() })
    }
}

impl Stage for Resampler {
    type In = Sound;
    type Out = Sound;

    async fn process(&mut self, item: Item<Sound>, out: &mut Output<Sound>) -> Result<()> {
        let frames = filter_sound(&mut self.filter, &self.filters, item.value.0, nanos(item.time))?;
        send(frames, out).await;
        Ok(())
    }

    async fn drain(&mut self, out: &mut Output<Sound>) -> Result<()> {
        send(self.filter.drain()?, out).await;
        Ok(())
    }

    fn reset(&mut self) {
        self.filter = Filter::default();
    }
}

impl fmt::Debug for Resampler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Resampler").field(&self.format).finish()
    }
}

async fn send(frames: Vec<Frame>, out: &mut Output<Sound>) {
    for frame in frames {
        out.send(item_time(frame.pts().unwrap_or_default()), Sound(frame.into())).await;
    }
}

/// The filters that convert any sound to this.
pub(crate) fn conversion(AudioFormat { rate, channels }: AudioFormat, sample: Sample) -> String {
    let sample = sample.name();
    format!(
        "aresample,aformat=sample_fmts={sample}:sample_rates={rate}:channel_layouts={channels}c"
    )
}

pub(crate) fn filter_sound(
    filter: &mut Filter,
    filters: &str,
    mut sound: Audio,
    time: i64,
) -> Result<Vec<Frame>> {
    let (rate, sample, layout) = (sound.rate(), sound.format().name(), frame::layout_name(&sound));
    let input = format!(
        "time_base=1/{rate}:sample_rate={rate}:sample_fmt={sample}:channel_layout={layout}"
    );
    sound.set_pts(Some(to_ticks(time, per_sample(rate))));
    filter.push(Chain { prefix: "a", input, filters: filters.into() }, frame::share(&sound))
}
