//! Decodes packets into pictures, in presentation order.

use cool_jazz::{Context, Flow, Handler, Port, Result};

use super::dump;
use crate::codec::h264::Decoder;
use crate::media::{Packet, Picture};
use crate::playout::Playout;

pub(crate) struct DecodeVideo {
    pub(crate) decoder: Decoder,
    pub(crate) playout: Playout,
    pub(crate) scale: Port<Picture>,
    pub(crate) dump: Option<Port<Picture>>,
}

impl Handler for DecodeVideo {
    type Message = Packet;

    async fn handle(&mut self, packet: Packet, _: &mut Context<Packet>) -> Result<Flow> {
        for picture in self.decoder.decode(&packet)? {
            dump::copy(&picture, self.dump.as_ref()).await;
            // With B-frames, this may be an earlier packet's picture, which has its own time.
            let due = self.playout.due(picture.pts);
            if self.scale.send(picture).deadline(due).await.is_err() {
                return Ok(Flow::Stop);
            }
        }
        Ok(Flow::Continue)
    }
}
