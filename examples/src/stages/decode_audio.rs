//! Decodes packets into blocks of sound.

use std::sync::Arc;

use cool_jazz::Result;
use cool_jazz_pipeline::{Item, Output, Stage};

use crate::codec::audio::Decoder;
use crate::media::{Block, Packet};
use crate::stats::Counts;
use crate::terminal::WarnOnce;

pub(crate) struct DecodeAudio {
    pub(crate) decoder: Decoder,
    pub(crate) warn_once: WarnOnce,
    pub(crate) counts: Arc<Counts>,
}

impl Stage for DecodeAudio {
    type In = Packet;
    type Out = Block;

    async fn process(&mut self, packet: Item<Packet>, out: &mut Output<Block>) -> Result<()> {
        match self.decoder.decode(&packet.value) {
            Ok(block) => out.send(block.pts, block).await,
            Err(why) => {
                self.counts.network.malformed.add(1);
                self.warn_once.warn(&why);
            }
        }
        Ok(())
    }
}
