//! Writes blocks to the sound device, and keeps the timeline in step with that device's clock.

use std::time::Duration;

use anyhow::Context as _;
use cool_jazz::{Context, Flow, Handler, Result, Stop, time};

use crate::media::{Block, PcmFormat};
use crate::output::sound::AudioSink;
use crate::playout::Playout;
use crate::report::AudioReport;

const FAILED: &str = "the sound device failed";

pub(crate) struct Play {
    pub(crate) audio_sink: AudioSink,
    pub(crate) pcm: PcmFormat,
    pub(crate) playout: Playout,
    pub(crate) paused_for: Duration,
    pub(crate) report: AudioReport,
}

impl Handler for Play {
    type Message = Block;

    async fn handle(&mut self, block: Block, _: &mut Context<Block>) -> Result<Flow> {
        let (end, now) = (self.pcm.end_of(&block), time::now());
        self.report.blocks += 1;
        if self.playout.is_paced {
            self.report.lateness.record(now - self.playout.release(end, self.audio_sink.buffer()));
        }
        let late = now - self.playout.due(block.pts);
        let paused_before = std::mem::replace(&mut self.paused_for, self.playout.paused_for());
        let written =
            self.audio_sink.write(&block.samples, end - block.pts, late).context(FAILED)?;

        // Running dry in a pause is no fault.
        self.report.underruns += u64::from(written.ran_dry && self.paused_for == paused_before);
        if let Some(delay) = written.delay {
            // A device that was asleep may take a second to start, which is too far to drift.
            if delay.queued > self.audio_sink.buffer() * 3 / 2 {
                self.playout.postpone((now + delay.queued) - self.playout.due(end));
            }
            self.playout.sync_to_device(end, time::now() + delay.queued, delay.output_latency);
        }
        Ok(Flow::Continue)
    }

    /// Unless the device has failed, plays out what it holds, even of a stream that was cut short.
    async fn stop(&mut self, reason: Stop, _: &mut Context<Block>) -> Result<()> {
        if reason != Stop::Failed {
            self.audio_sink.drain().context(FAILED)?;
        }
        Ok(())
    }
}
