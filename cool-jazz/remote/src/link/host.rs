//! A link's side of one connection.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::state::{Call, Host, Route, Shared, State};
use crate::error::Error;
use crate::wire::frame::{Credit, Frame};
use crate::wire::reader::Role;
use crate::wire::{Ending, Parts, Wire};

pub(super) struct HostRole {
    shared: Arc<Shared>,
    id: u64,
    wire: Arc<Wire>,
    /// By call.
    parts: BTreeMap<u64, Parts>,
    /// A call whose answer was bad. It fails once the cause is on record.
    doomed: Option<Call>,
}

impl HostRole {
    pub(super) fn new(shared: &Arc<Shared>, wire: &Arc<Wire>) -> HostRole {
        let id = shared.change(|state| state.add_host(wire.clone()));
        let (shared, wire) = (shared.clone(), wire.clone());
        HostRole { shared, id, wire, parts: BTreeMap::new(), doomed: None }
    }

    fn answer(&mut self, id: u64, last: &[u8]) -> Result<(), Error> {
        let mut parts = self.parts.remove(&id).unwrap_or_default();
        let bytes = match parts.finish(last, self.shared.config.max_message)? {
            Cow::Owned(bytes) => bytes,
            Cow::Borrowed(bytes) => {
                let call = self.take_call(id)?;
                self.doomed.insert(call).caller.answer(bytes)?;
                self.doomed = None;
                return Ok(());
            }
        };
        // Decoding much takes long, so it is done at the call's urgency and not at ours.
        let Call { mut caller, rank } = self.take_call(id)?;
        let (shared, wire) = (self.shared.clone(), self.wire.clone());
        rank.spawn(&self.shared.runtime, "remote answer", async move {
            if let Err(error) = caller.answer(&bytes) {
                shared.state.lock().last_error = Some(error.within(wire.peer()));
                wire.end(Ending::Failed(error));
            }
        })?;
        Ok(())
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
        drop(state);
        sender.inspect(|sender| sender.wake_by_ref());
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
        match frame {
            Frame::Answer { call, bytes } => self.answer(call, bytes),
            Frame::Credit { channel, credit } => self.credit(channel, credit),
            Frame::Part { id, bytes } => {
                if !self.host(&mut self.shared.state.lock()).calls.contains_key(&id) {
                    return Err(uncalled());
                }
                self.parts.entry(id).or_default().add(bytes, self.shared.config.max_message)
            }
            Frame::Unanswered { call, reason } => {
                self.parts.remove(&call);
                if let Some(error) = reason.map(Error::from) {
                    self.shared.report("an answer was dropped", error.within(self.wire.peer()));
                }
                self.take_call(call).map(drop)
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

    /// Asks again for the ports that were refused.
    fn beat(&mut self) {
        let State { imports, hosts, .. } = &mut *self.shared.state.lock();
        let Some(host) = hosts.get_mut(&self.id) else { return };
        for (&channel, import) in imports.iter() {
            if host.routes.get(&channel).is_some_and(|it| matches!(it.verdict, Some(Err(_)))) {
                host.open(channel, import);
            }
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

fn uncalled() -> Error {
    Error::protocol("an answer came to a call that was not made")
}
