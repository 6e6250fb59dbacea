//! Converts a stream's sound to the format of the mix.

use cool_jazz::{Context, Flow, Handler, Port, Result};

use super::mix::Input;
use crate::codec::resampler::Resampler;
use crate::media::Block;

pub(crate) struct Resample {
    pub(crate) resampler: Resampler,
    pub(crate) mix: Port<Input>,
}

impl Handler for Resample {
    type Message = Block;

    async fn handle(&mut self, block: Block, _: &mut Context<Block>) -> Result<Flow> {
        for sound in self.resampler.convert(block)? {
            if self.mix.send(Input::Sound(sound)).await.is_err() {
                return Ok(Flow::Stop);
            }
        }
        Ok(Flow::Continue)
    }
}
