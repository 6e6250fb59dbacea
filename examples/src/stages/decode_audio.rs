//! Decodes packets into blocks of sound.

use std::sync::Arc;

use cool_jazz::time::Time;
use cool_jazz::{Context, Flow, Handler, Port, Result};

use super::{continue_if, dump};
use crate::codec::audio::Decoder;
use crate::media::{Block, Packet};
use crate::stats::Counts;
use crate::terminal::WarnOnce;

pub(crate) struct DecodeAudio {
    pub(crate) decoder: Decoder,
    pub(crate) warn_once: WarnOnce,
    pub(crate) counts: Arc<Counts>,
    pub(crate) resample: Port<Block>,
    pub(crate) dump: Option<Port<Block>>,
}

impl Handler for DecodeAudio {
    type Message = Packet;

    async fn handle(&mut self, packet: Packet, _: &mut Context<Packet>) -> Result<Flow> {
        let block = match self.decoder.decode(&packet) {
            Ok(block) => block,
            Err(why) => {
                self.counts.network.malformed.add(1);
                self.warn_once.warn(&why);
                return Ok(Flow::Continue);
            }
        };
        dump::copy(&block, self.dump.as_ref(), Time::ZERO).await;
        Ok(continue_if(self.resample.send(block).await.is_ok()))
    }
}
