//! A link's side of one connection.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use cool_jazz::JoinHandle;
use cool_jazz::time::{self, Time};

use super::rtt::RttEstimator;
use super::state::{Call, Peer, Route, Shared, State};
use crate::error::Error;
use crate::frame::{Credit, Frame};
use crate::session::reader::{Role, TICKS_PER_PATIENCE};
use crate::session::{Assembler, EndReason, Session};

/// For how many spans of patience a link that closes waits without progress. A slow receiver must
/// not look like a lost one.
const CLOSING_PATIENCE: u32 = 10;

pub(super) struct LinkRole {
    shared: Arc<Shared>,
    id: u64,
    session: Arc<Session>,
    /// By call.
    assemblers: BTreeMap<u64, Assembler>,
    rtt: RttEstimator,
    /// How many ticks a close has waited since the last credit or answer.
    stalled_ticks: u32,
}

impl LinkRole {
    pub(super) fn new(shared: &Arc<Shared>, session: &Arc<Session>) -> LinkRole {
        // Ahead of every `Open`, so that the round-trip time is known before the first message.
        session.ping();
        let id = shared.add_peer(session.clone());
        let (shared, session, (assemblers, rtt)) =
            (shared.clone(), session.clone(), Default::default());
        LinkRole { shared, id, session, assemblers, rtt, stalled_ticks: 0 }
    }

    fn answer(&mut self, id: u64, last: &[u8]) -> Result<(), Error> {
        let mut assembler =
            self.assemblers.remove(&id).unwrap_or_else(|| Assembler::new(&self.session));
        let bytes = assembler.finish(last, self.shared.config.max_message)?;
        let call = self.take_call(id)?;
        match bytes {
            Cow::Borrowed(bytes) => complete_call(call, bytes, &self.shared, &self.session),
            // Decoding much takes long, so it is done at the call's urgency and not at ours.
            Cow::Owned(bytes) => {
                let (urgency, shared, session) =
                    (call.urgency, self.shared.clone(), self.session.clone());
                let job = async move { complete_call(call, &bytes, &shared, &session) };
                let task = urgency.spawn(&self.shared.runtime, "remote answer", job)?;
                let _finished = self.shared.decoders.lock().push(task, JoinHandle::is_finished);
            }
        }
        Ok(())
    }

    fn measure(&mut self, sent: Time) {
        self.rtt.add(time::now() - sent);
        self.session.set_one_way_delay(self.rtt.one_way());
        if self.rtt.needs_more() {
            self.session.ping();
        }
    }

    fn take_call(&self, id: u64) -> Result<Call, Error> {
        let mut state = self.shared.state.lock();
        let (call, is_finished) = (self.peer(&mut state).calls.remove(&id), state.is_finished());
        drop(state);
        if is_finished {
            self.shared.update(|_| ());
        }
        call.ok_or_else(unknown_call)
    }

    fn credit(&self, channel: u64, credit: Credit) -> Result<(), Error> {
        let mut state = self.shared.state.lock();
        let route = self.route(&mut state, channel)?;
        let left = route.messages.checked_sub(credit.messages);
        let left = left.zip(route.bytes.checked_sub(credit.bytes));
        (route.messages, route.bytes) =
            left.ok_or_else(|| Error::protocol("more was credited than was sent"))?;
        state.lost += u64::from(credit.dropped.min(credit.messages));
        let sender = state.senders.remove(&channel);
        let peer = self.peer(&mut state);
        peer.messages -= u64::from(credit.messages);
        peer.bytes -= credit.bytes;
        let next = state.next_blocked();
        drop(state);
        sender.into_iter().chain(next).for_each(Waker::wake);
        Ok(())
    }

    fn on_open_result(&self, channel: u64, open_result: Result<(), Error>) -> Result<(), Error> {
        let refusal = open_result.as_ref().err();
        let is_new = {
            let mut state = self.shared.state.lock();
            !matches!(self.route(&mut state, channel)?.open_result, Some(Err(_)))
        };
        if let (Some(refusal), true) = (refusal, is_new) {
            self.shared.report("a port was refused", refusal.clone());
        }
        self.shared.update_channel(channel, |state| {
            self.route(state, channel).map(|it| it.open_result = Some(open_result))
        })
    }

    fn peer<'a>(&self, state: &'a mut State) -> &'a mut Peer {
        state.peers.get_mut(&self.id).expect("a host stays until its reader ends")
    }

    fn route<'a>(&self, state: &'a mut State, channel: u64) -> Result<&'a mut Route, Error> {
        let unknown = || Error::protocol("a frame names a channel that was never opened");
        self.peer(state).routes.get_mut(&channel).ok_or_else(unknown)
    }
}

impl Role for LinkRole {
    fn receive(&mut self, frame: Frame<'_>) -> Result<(), Error> {
        if !matches!(frame, Frame::Pong { .. } | Frame::Refused { .. }) {
            self.stalled_ticks = 0;
        }
        match frame {
            Frame::Answer { call, bytes } => self.answer(call, bytes),
            Frame::Credit { channel, credit } => self.credit(channel, credit),
            Frame::Part { id, bytes } => {
                if !self.peer(&mut self.shared.state.lock()).calls.contains_key(&id) {
                    return Err(unknown_call());
                }
                let assembler =
                    self.assemblers.entry(id).or_insert_with(|| Assembler::new(&self.session));
                assembler.add(bytes, self.shared.config.max_message)
            }
            Frame::Unanswered { call, reason } => {
                self.assemblers.remove(&call);
                if let Some(error) = reason.map(Error::from) {
                    self.shared.report("an answer was dropped", error.context(self.session.peer()));
                }
                self.take_call(call).map(drop)
            }
            Frame::Undecodable { channel, reason } => {
                let name = self.shared.state.lock().imports.get(&channel).map(|it| it.name.clone());
                let to = name.map(|name| format!("to {name:?} at ")).unwrap_or_default();
                let error = Error::from(reason).context(to + self.session.peer());
                self.shared.report("a message was dropped", error);
                Ok(())
            }
            Frame::Pong { mark } => {
                self.measure(Time::from_nanos(mark));
                Ok(())
            }
            Frame::Opened { channel } => self.on_open_result(channel, Ok(())),
            Frame::Refused { channel, reason } => {
                self.on_open_result(channel, Err(Error::from(reason).context(self.session.peer())))
            }
            Frame::Closed { channel } => self.shared.update(|state| {
                if state.imports.contains_key(&channel) {
                    return Err(Error::protocol("a channel was closed unasked"));
                }
                let peer = self.peer(state);
                peer.messages -= peer.routes.remove(&channel).map_or(0, |it| it.messages.into());
                Ok(())
            }),
            _ => Err(Error::protocol("a server sent a frame that is not a server's to send")),
        }
    }

    /// Measures the round-trip time, asks again for the ports that were refused, and limits a
    /// close.
    fn tick(&mut self) -> Result<(), Error> {
        self.session.ping();
        // One that was woken for room may not be able to run, and so not wake the next.
        self.shared.wake_blocked();
        let is_refused = |route: &Route| matches!(route.open_result, Some(Err(_)));
        self.shared.open_channels(self.id, |route| route.is_some_and(is_refused));
        let State { imports, peers, is_dropped, is_closing, .. } = &*self.shared.state.lock();
        let Some(peer) = peers.get(&self.id) else { return Ok(()) };
        // A call borrows its port, so the callers that are left without one have mostly given up.
        let is_unused = *is_dropped && peer.routes.is_empty();
        let is_ending = *is_closing || is_unused || self.session.is_draining();
        // Every import has a route, so any others are closing.
        let has_closing_routes = peer.routes.len() > imports.len();
        // A message that is not yet released waits for this end, and not for the server.
        let awaits_server = !peer.calls.is_empty() || peer.messages > 0 || has_closing_routes;
        let is_waiting = is_ending && awaits_server && !self.session.is_sending();
        self.stalled_ticks = if is_waiting { self.stalled_ticks + 1 } else { 0 };
        if self.stalled_ticks > CLOSING_PATIENCE * TICKS_PER_PATIENCE {
            let limit = self.shared.config.patience.saturating_mul(CLOSING_PATIENCE);
            return Err(Error::connection(format_args!(
                "the link closed after {limit:?} without progress"
            )));
        }
        Ok(())
    }

    /// In a shutdown, it waits until every message is in its mailbox. The callers have gone.
    fn poll(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Error>> {
        match self.session.is_draining() && self.peer(&mut self.shared.state.lock()).messages == 0 {
            true => Poll::Ready(Ok(())),
            false => Poll::Pending,
        }
    }

    fn end(&mut self, end_reason: &EndReason) {
        let error = match end_reason {
            EndReason::Local => None,
            EndReason::Remote => Some(Error::connection("the server has stopped")),
            EndReason::Failed(error) => Some(error.clone()),
        };
        if let Some(error) = error {
            self.shared.report("a connection failed", error.context(self.session.peer()));
        }
        drop(self.shared.remove_peer(self.id));
    }
}

/// A bad answer fails its call, once the cause is on record.
fn complete_call(mut call: Call, answer: &[u8], shared: &Shared, session: &Session) {
    if let Err(error) = call.caller.answer(answer) {
        shared.report("an answer was dropped", error.context(session.peer()));
    }
}

fn unknown_call() -> Error {
    Error::protocol("an answer came to a call that was not made")
}
