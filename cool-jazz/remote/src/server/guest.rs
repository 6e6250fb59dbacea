//! A server's side of one connection.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use cool_jazz::Port;

use super::Shared;
use super::courier::{Courier, Job, Lane};
use super::export::{Envelope, Export, Fate};
use crate::error::{Error, ErrorKind};
use crate::terms::Terms;
use crate::wire::frame::{Calls, Frame, Stamp};
use crate::wire::reader::Role;
use crate::wire::{CREDIT_BYTES, CREDIT_MESSAGES, Ending, Parts, Wire};

/// With credit and the size limit, this bounds the messages that one peer can have waiting. Answers
/// are bounded for each open channel, by withholding its credit.
const MOST_CHANNELS: usize = 1024;

pub(super) struct Guest {
    shared: Arc<Shared>,
    id: u64,
    wire: Arc<Wire>,
    channels: HashMap<u64, Channel>,
}

struct Channel {
    name: String,
    export: Arc<dyn Export>,
    courier: Port<Job>,
    lane: Arc<Lane>,
    parts: Parts,
    /// The link has been told that the export has closed.
    is_refused: bool,
}

impl Guest {
    pub(super) fn new(shared: &Arc<Shared>, wire: &Arc<Wire>) -> Guest {
        let mut state = shared.state.lock();
        state.last_guest += 1;
        let (id, is_dropped) = (state.last_guest, state.is_dropped);
        state.wires.insert(id, wire.clone());
        drop(state);
        if is_dropped {
            wire.end(Ending::Dismissed);
        }
        Guest { shared: shared.clone(), id, wire: wire.clone(), channels: HashMap::new() }
    }

    /// A channel that is opened again keeps its courier, and with that its order.
    fn open(&mut self, id: u64, name: &str, type_name: &str) -> Result<(), Error> {
        let export = self.shared.state.lock().exports.get(name).cloned();
        let export = export.filter(|export| !export.is_closed()).ok_or_else(|| missing(name))?;
        let takes = export.type_name();
        if takes != type_name {
            let text = format!("the port {name:?} takes `{takes}`, not `{type_name}`");
            return Err(Error::new(ErrorKind::Type, text));
        }
        if let Some(channel) = self.channels.get_mut(&id) {
            (channel.name, channel.export, channel.is_refused) = (name.to_owned(), export, false);
            return Ok(());
        }
        if self.channels.len() == MOST_CHANNELS {
            let text = format!("a link can import at most {MOST_CHANNELS} ports");
            return Err(Error::new(ErrorKind::TooLarge, text));
        }
        let (courier, lane) = Courier::new(self.wire.clone(), id);
        let thread = self.shared.runtime.thread(format!("export {name}"));
        let courier = thread.capacity(CREDIT_MESSAGES as usize).spawn(courier)?.port();
        let (name, parts) = (name.to_owned(), Parts::default());
        self.channels.insert(id, Channel { name, export, courier, lane, parts, is_refused: false });
        Ok(())
    }

    fn deliver(
        &mut self,
        id: u64,
        calls: Calls,
        stamp: Stamp<'_>,
        last: &[u8],
    ) -> Result<(), Error> {
        let config = &self.shared.config;
        let channel = self.channels.get_mut(&id).ok_or_else(unopened)?;
        let bytes = channel.parts.finish(last, config.max_message)?;
        let terms = Terms::granted(stamp, config);
        let envelope = Envelope { wire: self.wire.clone(), channel: id, calls, terms };
        // Its answer could not be waited for.
        if self.wire.is_finishing() {
            envelope.turn_away(bytes.len());
            return Ok(());
        }
        let backlog = channel.lane.backlog.load(Ordering::Acquire);
        if let (Cow::Borrowed(bytes), 0) = (&bytes, backlog) {
            let fate = channel.export.deliver_now(&envelope, bytes)?;
            if fate != Fate::NoRoom {
                self.wire.credit(id, bytes.len(), fate != Fate::Delivered);
                return Ok(());
            }
            channel.refuse_if_closed(id, &self.wire);
        }
        let permit = match envelope.terms.reserve(&channel.courier).try_now() {
            Ok(permit) if backlog < CREDIT_BYTES => permit,
            // A shutdown has closed the courier, but earlier calls may yet be answered.
            Err(error) if error.is_closed() => {
                envelope.turn_away(bytes.len());
                return Ok(());
            }
            _ => return Err(Error::protocol("a message was sent without credit")),
        };
        let job = Job { export: channel.export.clone(), envelope, bytes: bytes.into_owned() };
        channel.lane.backlog.fetch_add(job.weight(), Ordering::Relaxed);
        if let Err(error) = permit.send(job) {
            let job = error.into_message();
            channel.lane.backlog.fetch_sub(job.weight(), Ordering::Relaxed);
            job.envelope.turn_away(job.bytes.len());
        }
        Ok(())
    }
}

impl Role for Guest {
    fn receive(&mut self, frame: Frame<'_>) -> Result<(), Error> {
        match frame {
            Frame::Message { channel, calls, stamp, bytes } => {
                self.deliver(channel, calls, stamp, bytes)?;
            }
            Frame::Part { id, bytes } => {
                let channel = self.channels.get_mut(&id).ok_or_else(unopened)?;
                channel.parts.add(bytes, self.shared.config.max_message)?;
            }
            Frame::Open { channel, name, type_name } => match self.open(channel, name, type_name) {
                Ok(()) => self.wire.push(&Frame::Opened { channel }),
                Err(error) => self.wire.push(&Frame::Refused { channel, reason: error.reason() }),
            },
            // An open channel answers once its courier has drained.
            Frame::Close { channel } => {
                if self.channels.remove(&channel).is_none() {
                    self.wire.push(&Frame::Closed { channel });
                }
            }
            _ => return Err(Error::protocol("a link sent a frame that is not a link's to send")),
        }
        Ok(())
    }

    fn beat(&mut self) {
        self.channels.iter_mut().for_each(|(&id, it)| it.refuse_if_closed(id, &self.wire));
    }

    fn end(&mut self, ending: &Ending) {
        if let Ending::Failed(error) = ending {
            self.shared.report(self.wire.peer(), error);
        }
        self.shared.state.lock().wires.remove(&self.id);
    }
}

impl Channel {
    fn refuse_if_closed(&mut self, id: u64, wire: &Wire) {
        if !self.is_refused && self.export.is_closed() {
            self.is_refused = true;
            wire.push(&Frame::Refused { channel: id, reason: missing(&self.name).reason() });
        }
    }
}

fn missing(name: &str) -> Error {
    Error::new(ErrorKind::NoSuchPort, format_args!("no open port is exported as {name:?}"))
}

fn unopened() -> Error {
    Error::protocol("a message was sent on a channel that is not open")
}
