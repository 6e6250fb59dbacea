//! Converts a stream's sound to the format of the mix.

use std::time::Duration;

use cool_jazz::Result;
use cool_jazz_pipeline::{Item, Output, Stage};

use super::mix::Input;
use crate::codec::resampler::Resampler;
use crate::media::{Block, PcmFormat};

pub(crate) struct Resample {
    pub(crate) resampler: Resampler,
    pub(crate) pcm: PcmFormat,
    /// Where the sound so far ends. Its last block is stamped with that, to come after the rest.
    pub(crate) end: Duration,
}

impl Stage for Resample {
    type In = Block;
    type Out = Input;

    async fn process(&mut self, block: Item<Block>, out: &mut Output<Input>) -> Result<()> {
        for sound in self.resampler.convert(block.value)? {
            let start = self.pcm.duration_of(sound.at);
            let time = if sound.is_last { start.max(self.end) } else { start };
            self.end =
                self.end.max(start + self.pcm.duration_of(self.pcm.frames_of(&sound.samples)));
            out.send(time, Input::Sound(sound)).await;
        }
        // So the ticks within a long block need not wait for the next.
        out.gap(self.end).await;
        Ok(())
    }

    async fn drain(&mut self, out: &mut Output<Input>) -> Result<()> {
        let last = Block { pts: self.end, samples: Vec::new(), is_last: true };
        self.process(Item::new(self.end, last), out).await
    }

    fn reset(&mut self) {
        self.end = Duration::ZERO;
        self.resampler.restart(self.end);
    }
}
