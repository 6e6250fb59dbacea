//! A link's side of one connection.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::{Context, Poll};

use cool_jazz::JoinHandle;
use cool_jazz::time::{self, Time};

use super::round_trip::RoundTrips;
use super::state::{Call, Host, Route, Shared, State};
use crate::error::Error;
use crate::wire::frame::{Credit, Frame};
use crate::wire::reader::{BEATS, Role};
use crate::wire::{Ending, Parts, Wire};

/// For how many spans of patience a link that closes waits without progress. A slow receiver must
/// not look like a lost one.
const CLOSING_PATIENCE: u32 = 10;

pub(super) struct HostRole {
    shared: Arc<Shared>,
    id: u64,
    wire: Arc<Wire>,
    /// By call.
    parts: BTreeMap<u64, Parts>,
    round_trips: RoundTrips,
    /// How many beats a close has waited since the last credit or answer.
    stalled_beats: u32,
}

impl HostRole {
    pub(super) fn new(shared: &Arc<Shared>, wire: &Arc<Wire>) -> HostRole {
        // Ahead of every `Open`, so that the way is measured before a message takes it.
        wire.ping();
        let id = shared.change(|state| state.add_host(wire.clone()));
        let (shared, wire, (parts, round_trips)) =
            (shared.clone(), wire.clone(), Default::default());
        HostRole { shared, id, wire, parts, round_trips, stalled_beats: 0 }
    }

    fn answer(&mut self, id: u64, last: &[u8]) -> Result<(), Error> {
        let mut parts = self.parts.remove(&id).unwrap_or_else(|| Parts::new(&self.wire));
        let bytes = parts.finish(last, self.shared.config.max_message)?;
        let call = self.take_call(id)?;
        match bytes {
            Cow::Borrowed(bytes) => conclude(call, bytes, &self.shared, &self.wire),
            // Decoding much takes long, so it is done at the call's urgency and not at ours.
            Cow::Owned(bytes) => {
                let (rank, shared, wire) = (call.rank, self.shared.clone(), self.wire.clone());
                let job = async move { conclude(call, &bytes, &shared, &wire) };
                let task = rank.spawn(&self.shared.runtime, "remote answer", job)?;
                let mut decoders = self.shared.decoders.lock();
                while decoders.front().is_some_and(JoinHandle::is_finished) {
                    decoders.pop_front();
                }
                decoders.push_back(task);
            }
        }
        Ok(())
    }

    fn measure(&mut self, sent: Time) {
        self.round_trips.add(time::now() - sent);
        self.wire.set_transit(self.round_trips.one_way());
        if self.round_trips.needs_more() {
            self.wire.ping();
        }
    }

    fn take_call(&self, id: u64) -> Result<Call, Error> {
        let mut state = self.shared.state.lock();
        let (call, is_over) = (self.host(&mut state).calls.remove(&id), state.is_over());
        drop(state);
        if is_over {
            self.shared.change(|_| ());
        }
        call.ok_or_else(uncalled)
    }

    fn credit(&self, channel: u64, credit: Credit) -> Result<(), Error> {
        let mut state = self.shared.state.lock();
        let route = self.route(&mut state, channel)?;
        let left = route.messages.checked_sub(credit.messages);
        let left = left.zip(route.bytes.checked_sub(credit.bytes));
        (route.messages, route.bytes) =
            left.ok_or_else(|| Error::protocol("more was credited than was sent"))?;
        state.lost += u64::from(credit.dropped.min(credit.messages));
        let sender = state.imports.get_mut(&channel).and_then(|import| import.sender.take());
        let host = self.host(&mut state);
        let was_full = host.is_full();
        host.bytes -= credit.bytes;
        let is_freed = was_full && !host.is_full();
        drop(state);
        sender.inspect(|sender| sender.wake_by_ref());
        if is_freed {
            self.shared.change(|_| ());
        }
        Ok(())
    }

    fn judge(&self, channel: u64, verdict: Result<(), Error>) -> Result<(), Error> {
        let refusal = verdict.as_ref().err();
        let is_news = {
            let mut state = self.shared.state.lock();
            !matches!(self.route(&mut state, channel)?.verdict, Some(Err(_)))
        };
        if let (Some(refusal), true) = (refusal, is_news) {
            self.shared.report("a port was refused", refusal.clone());
        }
        self.shared.change(|state| self.route(state, channel).map(|it| it.verdict = Some(verdict)))
    }

    fn host<'a>(&self, state: &'a mut State) -> &'a mut Host {
        state.hosts.get_mut(&self.id).expect("a host stays until its reader ends")
    }

    fn route<'a>(&self, state: &'a mut State, channel: u64) -> Result<&'a mut Route, Error> {
        let unknown = || Error::protocol("a frame names a channel that was never opened");
        self.host(state).routes.get_mut(&channel).ok_or_else(unknown)
    }
}

impl Role for HostRole {
    fn receive(&mut self, frame: Frame<'_>) -> Result<(), Error> {
        if !matches!(frame, Frame::Pong { .. } | Frame::Refused { .. }) {
            self.stalled_beats = 0;
        }
        match frame {
            Frame::Answer { call, bytes } => self.answer(call, bytes),
            Frame::Credit { channel, credit } => self.credit(channel, credit),
            Frame::Part { id, bytes } => {
                if !self.host(&mut self.shared.state.lock()).calls.contains_key(&id) {
                    return Err(uncalled());
                }
                let parts = self.parts.entry(id).or_insert_with(|| Parts::new(&self.wire));
                parts.add(bytes, self.shared.config.max_message)
            }
            Frame::Unanswered { call, reason } => {
                self.parts.remove(&call);
                if let Some(error) = reason.map(Error::from) {
                    self.shared.report("an answer was dropped", error.within(self.wire.peer()));
                }
                self.take_call(call).map(drop)
            }
            Frame::Undecodable { channel, reason } => {
                let name = self.shared.state.lock().imports.get(&channel).map(|it| it.name.clone());
                let to = name.map(|name| format!("to {name:?} at ")).unwrap_or_default();
                let error = Error::from(reason).within(to + self.wire.peer());
                self.shared.report("a message was dropped", error);
                Ok(())
            }
            Frame::Pong { mark } => {
                self.measure(Time::from_nanos(mark));
                Ok(())
            }
            Frame::Opened { channel } => self.judge(channel, Ok(())),
            Frame::Refused { channel, reason } => {
                self.judge(channel, Err(Error::from(reason).within(self.wire.peer())))
            }
            Frame::Closed { channel } => self.shared.change(|state| {
                if state.imports.contains_key(&channel) {
                    return Err(Error::protocol("a channel was closed unasked"));
                }
                self.host(state).routes.remove(&channel);
                Ok(())
            }),
            _ => Err(Error::protocol("a server sent a frame that is not a server's to send")),
        }
    }

    /// Measures the way, asks again for the ports that were refused, and limits a close.
    fn beat(&mut self) -> Result<(), Error> {
        self.wire.ping();
        let State { imports, hosts, is_released, is_closing, .. } = &mut *self.shared.state.lock();
        let Some(host) = hosts.get_mut(&self.id) else { return Ok(()) };
        for (&channel, import) in imports.iter() {
            if host.routes.get(&channel).is_some_and(|it| matches!(it.verdict, Some(Err(_)))) {
                host.open(channel, import);
            }
        }
        // A call borrows its port, so the callers that are left without one have mostly given up.
        let is_unused = *is_released && host.routes.is_empty();
        let is_ending = *is_closing || is_unused || self.wire.is_finishing();
        // A message that is not yet released waits for this end, and not for the server.
        let is_owed = !host.calls.is_empty()
            || host
                .routes
                .iter()
                .any(|(id, route)| route.messages > 0 || !imports.contains_key(id));
        let is_waiting = is_ending && is_owed && !self.wire.is_sending();
        self.stalled_beats = if is_waiting { self.stalled_beats + 1 } else { 0 };
        if self.stalled_beats > CLOSING_PATIENCE * BEATS {
            let limit = self.shared.config.patience.saturating_mul(CLOSING_PATIENCE);
            return Err(Error::connection(format_args!(
                "the link closed after {limit:?} without progress"
            )));
        }
        Ok(())
    }

    /// In a shutdown, it waits until every message is in its mailbox. The callers have gone.
    fn poll(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Error>> {
        let is_confirmed = |host: &mut Host| host.routes.values().all(|route| route.messages == 0);
        match self.wire.is_finishing() && is_confirmed(self.host(&mut self.shared.state.lock())) {
            true => Poll::Ready(Ok(())),
            false => Poll::Pending,
        }
    }

    fn end(&mut self, ending: &Ending) {
        let error = match ending {
            Ending::Dismissed => None,
            Ending::Left => Some(Error::connection("the server has stopped")),
            Ending::Failed(error) => Some(error.clone()),
        };
        if let Some(error) = error {
            self.shared.report("a connection failed", error.within(self.wire.peer()));
        }
        // Dropping the host fails its calls.
        let _host = self.shared.change(|state| {
            let unconfirmed = self.host(state).routes.values().map(|it| u64::from(it.messages));
            state.lost += unconfirmed.sum::<u64>();
            state.hosts.remove(&self.id)
        });
    }
}

/// A bad answer fails its call, once the cause is on record.
fn conclude(mut call: Call, answer: &[u8], shared: &Shared, wire: &Wire) {
    if let Err(error) = call.caller.answer(answer) {
        shared.report("an answer was dropped", error.within(wire.peer()));
    }
}

fn uncalled() -> Error {
    Error::protocol("an answer came to a call that was not made")
}
