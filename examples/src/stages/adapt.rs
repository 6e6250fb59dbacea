//! Sheds pictures before they cost anything, when the decoder cannot keep up.

use std::time::Duration;

use cool_jazz::{Context, Flow, Handler, Port, Result, time};

use crate::logic::shedder::Shedder;
use crate::media::Packet;
use crate::playout::Playout;

pub(crate) struct Adapt {
    pub(crate) shedder: Shedder,
    /// How long before it is needed a packet comes, if nothing holds it up.
    pub(crate) lead: Duration,
    pub(crate) playout: Playout,
    pub(crate) decode: Port<Packet>,
}

impl Handler for Adapt {
    type Message = Packet;

    async fn handle(&mut self, packet: Packet, _: &mut Context<Packet>) -> Result<Flow> {
        // Deciding only once there is room makes the decoder's backlog part of the wait.
        let Ok(permit) = self.decode.reserve().await else { return Ok(Flow::Stop) };
        let now = time::now();
        let waited = (now + self.lead) - self.playout.due(packet.timing.dts);
        Ok(super::continue_if(permit.send(self.shedder.adapt(packet, waited, now)).is_ok()))
    }
}
