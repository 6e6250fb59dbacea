//! Writes blocks to the sound device. A missed deadline is a buffer that has run dry.

use anyhow::Context as _;
use cool_jazz::{Context, Flow, Handler, Result, Stop, time};

use crate::media::Block;
use crate::output::sound::Speaker;
use crate::report::AudioReport;

const FAILED: &str = "the sound device failed";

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
        self.speaker.write(&block, cx.lateness()).context(FAILED)?;
        Ok(Flow::Continue)
    }

    async fn stop(&mut self, reason: Stop, _: &mut Context<Block>) -> Result<()> {
        if reason == Stop::Drained {
            self.report.underruns = self.speaker.drain().context(FAILED)?;
        }
        Ok(())
    }
}
