//! Decodes packets into pictures, and sheds those for which there is no time.

use std::sync::Arc;
use std::time::Duration;

use cool_jazz::{Result, time};
use cool_jazz_pipeline::{Item, Output, Stage};

use crate::codec::h264::Decoder;
use crate::logic::shedder::Shedder;
use crate::media::{Packet, Picture};
use crate::stats::Counts;
use crate::terminal::WarnOnce;

pub(crate) struct DecodeVideo {
    pub(crate) decoder: Decoder,
    pub(crate) shedder: Shedder,
    /// How long before its deadline a packet comes, if nothing holds it up.
    pub(crate) lead: Duration,
    /// What a picture costs on a virtual clock, where computing takes no time.
    pub(crate) simulated_cost: Duration,
    pub(crate) warn_once: WarnOnce,
    pub(crate) counts: Arc<Counts>,
}

impl Stage for DecodeVideo {
    type In = Packet;
    type Out = Picture;

    async fn process(&mut self, item: Item<Packet>, out: &mut Output<Picture>) -> Result<()> {
        let waited = (time::now() + self.lead) - out.deadline(item.time);
        let packet = self.shedder.adapt(item.value, waited, time::now());
        time::work(self.simulated_cost * u32::from(!packet.data.is_empty())).await;
        let pictures = self.decoder.decode(&packet).unwrap_or_else(|why| {
            self.counts.undecodable.add(1);
            self.warn_once.warn(&why);
            Vec::new()
        });
        self.decoder.take_concealed().inspect(|why| self.warn_once.warn(why));
        for picture in pictures {
            out.send(picture.pts, picture).await;
        }
        Ok(())
    }

    fn reset(&mut self) {
        self.shedder.note_seek();
    }
}
