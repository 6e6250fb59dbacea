//! Reads a stored track's packets, each shortly before it is needed.

use std::time::Duration;

use cool_jazz::{Context, Flow, Handler, Port, Reply, Result, time};

use super::control::{self, Command};
use super::{Kind, go_on_if};
use crate::media::Packet;
use crate::playout::Playout;
use crate::source::Packets;

pub(crate) enum Order {
    /// Get ready to play, from another time in the clip if one is given.
    Cue(Option<Duration>, Reply<()>),
    /// Play, beginning at this position.
    Start(Duration),
    /// Read one packet. The deadline is the packet's, and the stages downstream inherit it.
    Next,
    Stop,
}

pub(crate) struct Read {
    pub(crate) packets: Packets,
    pub(crate) kind: Kind,
    pub(crate) playout: Playout,
    pub(crate) next: Port<Packet>,
    pub(crate) control: Port<Command>,
}

impl Handler for Read {
    type Message = Order;

    async fn handle(&mut self, order: Order, cx: &mut Context<Order>) -> Result<Flow> {
        let Some(myself) = cx.port() else { return Ok(Flow::Stop) };
        match order {
            Order::Cue(from, ready) => {
                myself.flush(|order| matches!(order, Order::Next));
                from.into_iter().for_each(|from| self.packets.seek(from));
                // There may be seconds of hidden pictures after the key frame.
                let is_hidden = |packets: &Packets| packets.peek().is_some_and(|t| t.pts.is_none());
                while is_hidden(&self.packets) && self.pass_on().await? {}
                ready.send(());
                return Ok(Flow::Continue);
            }
            Order::Start(at) => self.packets.place(at),
            Order::Next if self.packets.peek().is_none() || self.pass_on().await? => {}
            Order::Next | Order::Stop => return Ok(Flow::Stop),
        }

        // The last picture may be shown long after it is read, and the run must last until then.
        let is_to_come =
            |end: &Duration| self.playout.release(*end, self.playout.lead) > time::now();
        let dts = self.packets.peek().map(|timing| timing.dts);
        let Some(at) = dts.or_else(|| self.packets.end().filter(is_to_come)) else {
            // It stays, because the user may seek back while other tracks play on.
            return Ok(go_on_if(control::send(&self.control, Command::TrackEnded).await.is_ok()));
        };
        let release = self.playout.release(at, self.playout.lead);
        let next = myself.send(Order::Next).release(release).deadline(self.playout.due(at));
        Ok(go_on_if(next.await.is_ok()))
    }
}

impl Read {
    /// Sends a packet on, and tells whether that worked.
    async fn pass_on(&mut self) -> Result<bool> {
        let Some(packet) = self.packets.next().transpose()? else { return Ok(false) };
        let Kind { label, priority } = self.kind;
        Ok(self.next.send(packet).label(label).priority(priority).await.is_ok())
    }
}
