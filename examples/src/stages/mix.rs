//! Mixes the streams on time, whether or not they have all come, and holds each block back until
//! the device has room for it.

use std::time::Duration;

use cool_jazz::time::{self, Time};
use cool_jazz::{Context, Flow, Handler, Port, Result, Stop};

use super::priority::PLAY;
use super::{AUDIO, dump};
use crate::logic::mixer::Mixer;
use crate::media::{Block, PcmFormat, ResampledBlock};
use crate::playout::Playout;

/// Of blocks this late, only the first is sent on, to show the underrun. Otherwise a backlog could
/// grow faster than it is played.
const MAX_LATENESS: Duration = Duration::from_millis(100);

pub(crate) enum Input {
    Sound(ResampledBlock),
    /// Comes once a period.
    Tick,
}

pub(crate) struct Mix {
    pub(crate) mixer: Mixer,
    pub(crate) pcm: PcmFormat,
    /// How much sound the device holds.
    pub(crate) buffer: Duration,
    pub(crate) is_behind: bool,
    pub(crate) playout: Playout,
    pub(crate) play: Port<Block>,
    pub(crate) dump: Option<Port<Block>>,
}

impl Handler for Mix {
    type Message = Input;

    async fn handle(&mut self, input: Input, _: &mut Context<Input>) -> Result<Flow> {
        let tick = matches!(input, Input::Tick).then(time::now);
        if let Input::Sound(sound) = input {
            self.mixer.add(sound);
        }
        while let Some(block) = self.next_block(tick) {
            if !self.pass_on(block).await {
                return Ok(Flow::Stop);
            }
        }
        Ok(Flow::Continue)
    }

    async fn stop(&mut self, _: Stop, _: &mut Context<Input>) -> Result<()> {
        self.mixer.close();
        while let Some(block) = self.mixer.take_complete()
            && !self.playout.is_past_end(block.pts)
            && self.pass_on(block).await
        {}
        Ok(())
    }
}

impl Mix {
    fn next_block(&mut self, tick: Option<Time>) -> Option<Block> {
        if !self.playout.is_paced {
            return self.mixer.take_complete();
        }
        // That is one period before the block fits in the buffer, so a tick comes in between.
        let is_time = self.playout.release(self.mixer.position(), self.buffer) <= tick?;
        (is_time && !self.playout.is_paused()).then(|| self.mixer.take())
    }

    async fn pass_on(&mut self, block: Block) -> bool {
        dump::copy(&block, self.dump.as_ref(), Time::ZERO).await;
        let fits = self.playout.release(self.pcm.end_of(&block), self.buffer);
        let runs_dry = self.playout.due(block.pts);
        let is_behind = time::now() - runs_dry > MAX_LATENESS;
        if std::mem::replace(&mut self.is_behind, is_behind) && is_behind {
            return true;
        }
        let send = self.play.send(block).release(fits).deadline(runs_dry);
        send.priority(PLAY).label(AUDIO.label).await.is_ok()
    }
}
