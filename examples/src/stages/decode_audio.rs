//! Decodes packets into blocks of sound, and holds each back until the device has room for it.

use std::time::Duration;

use cool_jazz::{Context, Flow, Handler, Port, Result};

use super::dump;
use crate::codec::audio::Decoder;
use crate::media::{Block, Packet};
use crate::playout::Playout;

pub(crate) struct DecodeAudio {
    pub(crate) decoder: Decoder,
    pub(crate) playout: Playout,
    /// How much sound the device holds.
    pub(crate) buffer: Duration,
    pub(crate) play: Port<Block>,
    pub(crate) dump: Option<Port<Block>>,
}

impl Handler for DecodeAudio {
    type Message = Packet;

    async fn handle(&mut self, packet: Packet, _: &mut Context<Packet>) -> Result<Flow> {
        for block in self.decoder.decode(&packet)? {
            dump::copy(&block, self.dump.as_ref()).await;
            let fits = self.playout.release(block.pts + block.duration, self.buffer);
            let runs_dry = self.playout.due(block.pts);
            if self.play.send(block).release(fits).deadline(runs_dry).await.is_err() {
                return Ok(Flow::Stop);
            }
        }
        Ok(Flow::Continue)
    }
}
