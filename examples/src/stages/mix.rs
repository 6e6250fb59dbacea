//! Adds up the streams' sound. In real time a tick among it asks for each block, so that the
//! device gets silence where a stream has nothing or comes too late.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cool_jazz::Result;
use cool_jazz_pipeline::{Access, Feed, Item, Output, Source, Stage};

use crate::logic::mixer::{Mixer, PERIOD};
use crate::media::{Block, ResampledBlock};
use crate::report::AudioReport;

pub(crate) enum Input {
    Sound(ResampledBlock),
    /// The mix sets this once all sound has ended, which ends the ticks until a seek.
    Tick(Arc<AtomicBool>),
}

pub(crate) struct Ticks;

impl Source for Ticks {
    type Out = Input;

    fn access(&self) -> Access {
        Access::Seekable
    }

    async fn play(&mut self, mut time: Duration, feed: &mut Feed<Input>) -> Result<()> {
        let is_over = Arc::new(AtomicBool::new(false));
        while !is_over.load(SeqCst) {
            feed.send(time, Input::Tick(is_over.clone())).await;
            time += PERIOD;
        }
        Ok(())
    }
}

pub(crate) struct Mix {
    pub(crate) mixer: Mixer,
    pub(crate) has_sought: bool,
    pub(crate) report: Arc<Mutex<AudioReport>>,
}

impl Stage for Mix {
    type In = Input;
    type Out = Block;

    async fn process(&mut self, item: Item<Input>, out: &mut Output<Block>) -> Result<()> {
        if std::mem::take(&mut self.has_sought) {
            self.mixer.seek(out.clock().start());
        }
        match item.value {
            Input::Sound(sound) => self.mixer.add(sound),
            Input::Tick(is_over) if self.mixer.is_over() => is_over.store(true, SeqCst),
            Input::Tick(_) => {
                while self.mixer.position() + PERIOD / 2 < item.time {
                    out.send(self.mixer.position(), self.mixer.take()).await;
                }
            }
        }
        while (out.clock().is_offline() || self.mixer.is_over())
            && let Some(block) = self.mixer.take_complete()
        {
            out.send(block.pts, block).await;
        }
        Ok(())
    }

    fn reset(&mut self) {
        self.has_sought = true;
    }

    async fn finish(&mut self) -> Result<()> {
        self.report.lock().unwrap().gaps = self.mixer.gaps;
        Ok(())
    }
}
