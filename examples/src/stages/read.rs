//! Reads a stored track's packets, each shortly before it is needed.

use std::time::Duration;

use cool_jazz::{Context, Flow, Handler, Port, Reply, Result, time};

use super::control::{self, Command};
use super::{TrackKind, continue_if};
use crate::media::Packet;
use crate::playout::Playout;
use crate::source::Packets;

pub(crate) enum ReadCommand {
    /// Get ready to play, from another time in the clip if one is given.
    Preroll(Option<Duration>, Reply<()>),
    /// Play, beginning at this position.
    Start(Duration),
    /// Read one packet. The deadline is the packet's, and the stages downstream inherit it.
    Next,
    Stop,
}

pub(crate) struct Read {
    pub(crate) packets: Packets,
    pub(crate) kind: TrackKind,
    pub(crate) playout: Playout,
    pub(crate) next: Port<Packet>,
    pub(crate) control: Port<Command>,
}

impl Handler for Read {
    type Message = ReadCommand;

    async fn handle(
        &mut self,
        command: ReadCommand,
        cx: &mut Context<ReadCommand>,
    ) -> Result<Flow> {
        let Some(myself) = cx.port() else { return Ok(Flow::Stop) };
        match command {
            ReadCommand::Preroll(from, ready) => {
                myself.flush(|command| matches!(command, ReadCommand::Next));
                from.into_iter().for_each(|from| self.packets.seek(from));
                // There may be seconds of hidden pictures after the key frame.
                let is_hidden = |packets: &Packets| packets.peek().is_some_and(|t| t.pts.is_none());
                while is_hidden(&self.packets) && self.pass_on().await? {}
                ready.send(());
                return Ok(Flow::Continue);
            }
            ReadCommand::Start(at) => self.packets.set_start_position(at),
            ReadCommand::Next if self.packets.peek().is_none() || self.pass_on().await? => {}
            ReadCommand::Next | ReadCommand::Stop => return Ok(Flow::Stop),
        }

        // The last picture may be shown long after it is read, and the run must last until then.
        let is_to_come =
            |end: &Duration| self.playout.release(*end, self.playout.lead) > time::now();
        let dts = self.packets.peek().map(|timing| timing.dts);
        let Some(at) = dts.or_else(|| self.packets.end().filter(is_to_come)) else {
            // It stays, because the user may seek back while other tracks play on.
            let sent = control::send(&self.control, Command::TrackEnded).await;
            return Ok(continue_if(sent.is_ok()));
        };
        let release = self.playout.release(at, self.playout.lead);
        let next = myself.send(ReadCommand::Next).release(release).deadline(self.playout.due(at));
        Ok(continue_if(next.await.is_ok()))
    }
}

impl Read {
    /// Sends a packet on, and tells whether that worked.
    async fn pass_on(&mut self) -> Result<bool> {
        let Some(packet) = self.packets.next().transpose()? else { return Ok(false) };
        let TrackKind { label, priority } = self.kind;
        Ok(self.next.send(packet).label(label).priority(priority).await.is_ok())
    }
}
