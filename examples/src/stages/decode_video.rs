//! Decodes packets into pictures.

use std::sync::Arc;
use std::time::Duration;

use cool_jazz::time::{self, Time};
use cool_jazz::{Context, Flow, Handler, Port, Result};

use super::dump;
use crate::codec::h264::Decoder;
use crate::media::{Packet, Picture};
use crate::playout::Playout;
use crate::stats::Counts;
use crate::terminal::WarnOnce;

pub(crate) struct DecodeVideo {
    pub(crate) decoder: Decoder,
    /// What a picture costs on a virtual clock, where computing takes no time.
    pub(crate) simulated_cost: Duration,
    pub(crate) is_live: bool,
    pub(crate) warn_once: WarnOnce,
    pub(crate) playout: Playout,
    pub(crate) counts: Arc<Counts>,
    pub(crate) scale: Port<Picture>,
    pub(crate) dump: Option<Port<Picture>>,
}

impl Handler for DecodeVideo {
    type Message = Packet;

    async fn handle(&mut self, packet: Packet, _: &mut Context<Packet>) -> Result<Flow> {
        time::work(self.simulated_cost * u32::from(!packet.data.is_empty())).await;
        let pictures = self.decoder.decode(&packet).unwrap_or_else(|why| {
            self.counts.undecodable.add(1);
            self.warn_once.warn(&why);
            Vec::new()
        });
        self.decoder.take_concealed().inspect(|why| self.warn_once.warn(why));
        for picture in pictures {
            // With B-frames, this may be an earlier packet's picture, which has its own time.
            let due = self.playout.due(picture.pts);
            // Live pictures leave in decoding order, and release times sort them.
            let release = if self.is_live { due } else { Time::ZERO };
            dump::copy(&picture, self.dump.as_ref(), release).await;
            if self.scale.send(picture).deadline(due).await.is_err() {
                return Ok(Flow::Stop);
            }
        }
        Ok(Flow::Continue)
    }
}
