//! Reads a track's packets, each shortly before it is needed.

use cool_jazz::{Context, Flow, Handler, Port, Result};

use super::go_on_if;
use crate::media::Packet;
use crate::playout::{LEAD, Playout};
use crate::source::Packets;

/// Asks for one packet. Its deadline is the packet's, and the stages downstream inherit it.
pub(crate) struct Next;

pub(crate) struct Read {
    pub(crate) packets: Packets,
    pub(crate) playout: Playout,
    pub(crate) decode: Port<Packet>,
}

impl Handler for Read {
    type Message = Next;

    async fn handle(&mut self, _: Next, cx: &mut Context<Next>) -> Result<Flow> {
        let Some(packet) = self.packets.next().transpose()? else { return Ok(Flow::Stop) };
        let next_dts = packet.timing.next_dts;
        if self.decode.send(packet).await.is_err() {
            return Ok(Flow::Stop);
        }

        let (Some(dts), Some(myself)) = (next_dts, cx.port()) else { return Ok(Flow::Stop) };
        let (release, deadline) = (self.playout.release(dts, LEAD), self.playout.due(dts));
        Ok(go_on_if(myself.send(Next).release(release).deadline(deadline).await.is_ok()))
    }
}
