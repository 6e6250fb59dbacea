//! Writes blocks to the sound device. A missed deadline is a buffer that has run dry.

use cool_jazz::{Context, Flow, Handler, Result, time};

use super::go_on_if;
use crate::media::Block;
use crate::output::sound::Speaker;
use crate::report::AudioReport;

pub(crate) struct Play {
    pub(crate) speaker: Speaker,
    pub(crate) report: AudioReport,
}

impl Handler for Play {
    type Message = Block;

    async fn handle(&mut self, block: Block, cx: &mut Context<Block>) -> Result<Flow> {
        self.report.blocks += 1;
        if let Some(fits) = cx.constraint().release() {
            self.report.lateness.record(time::now() - fits);
        }
        Ok(go_on_if(self.speaker.write(block, cx.lateness())))
    }
}
