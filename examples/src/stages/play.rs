//! Writes blocks to the sound device, whose clock the pipeline follows.

use std::sync::{Arc, Mutex};

use anyhow::Context;
use cool_jazz::{Result, time};
use cool_jazz_pipeline::{Item, Output, Stage};

use crate::logic::presenter::Lag;
use crate::media::{Block, PcmFormat};
use crate::output::sound::AudioSink;
use crate::report::AudioReport;

const FAILED: &str = "the sound device failed";

pub(crate) struct Play {
    pub(crate) audio_sink: AudioSink,
    pub(crate) pcm: PcmFormat,
    pub(crate) lag: Arc<Lag>,
    pub(crate) clock_starts: u32,
    pub(crate) report: Arc<Mutex<AudioReport>>,
}

impl Stage for Play {
    type In = Block;
    type Out = ();

    async fn process(&mut self, item: Item<Block>, out: &mut Output<()>) -> Result<()> {
        let (end, now) = (self.pcm.end_of(&item.value), time::now());
        let late = now - out.deadline(item.time);
        let written = self.audio_sink.write(&item.value.samples, end - item.time, late);
        let written = written.context(FAILED)?;
        if let Some(delay) = written.delay {
            out.sync_clock(end, time::now() + delay.queued);
            self.lag.approach(delay.output_latency);
        }

        // Running dry in a pause or a seek is no fault.
        let starts = std::mem::replace(&mut self.clock_starts, out.clock().starts());
        let mut report = self.report.lock().unwrap();
        report.blocks += 1;
        report.underruns += u64::from(written.ran_dry && starts == self.clock_starts);
        if !out.clock().is_offline() {
            report.lateness.record((now + self.audio_sink.lead()) - out.deadline(item.time));
        }
        Ok(())
    }

    async fn finish(&mut self) -> Result<()> {
        Ok(self.audio_sink.drain().context(FAILED)?)
    }
}
