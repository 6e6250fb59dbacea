//! A server's side of one connection.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};

use cool_jazz::Port;
use cool_jazz::time::{self, Sleep};
use futures::FutureExt;

use super::Shared;
use super::courier::{Courier, Job, Lane, Parcel};
use super::export::{Envelope, Export, Fate};
use super::throttle::Throttle;
use crate::error::{Error, ErrorKind};
use crate::terms::Terms;
use crate::wire::frame::{Attempt, Calls, Frame, LinkId, Stamp};
use crate::wire::reader::Role;
use crate::wire::{Ending, Parts, Wire};

const MOST_CHANNELS: usize = 1024;

pub(super) struct Guest {
    shared: Arc<Shared>,
    link: LinkId,
    wire: Arc<Wire>,
    channels: HashMap<u64, Channel>,
    /// By channel.
    throttles: BTreeMap<u64, Throttle>,
    /// When finishing must be over.
    limit: Option<Sleep>,
    /// Counts what gives the link something to read: each message taken, and the start of finishing.
    epoch: u64,
    /// The epoch at the last ping that followed all else, whose pong shows that the link has read that.
    pinged: u64,
    /// The epoch at the last such ping that has had its pong.
    confirmed: u64,
}

struct Channel {
    name: String,
    export: Arc<Export>,
    courier: Port<Job>,
    lane: Arc<Lane>,
    parts: Parts,
    /// How many messages the export had dropped when the reader last looked.
    dropped: u64,
    /// The link has been told that the channel takes no more messages.
    is_refused: bool,
}

impl Guest {
    pub(super) fn new(shared: &Arc<Shared>, attempt: Attempt, wire: &Arc<Wire>) -> Guest {
        shared.peers.insert(attempt, wire);
        Guest {
            shared: shared.clone(),
            link: attempt.link,
            wire: wire.clone(),
            channels: HashMap::new(),
            throttles: BTreeMap::new(),
            limit: None,
            epoch: 0,
            pinged: 0,
            confirmed: 0,
        }
    }

    /// A channel that is opened again keeps its courier, and with that its order.
    fn open(&mut self, id: u64, name: &str, type_name: &str) -> Result<(), Error> {
        let is_stopped = self.channels.get(&id).is_some_and(|it| it.courier.is_closed());
        if is_stopped || self.wire.is_finishing() {
            return Err(stopped());
        }
        let export = self.shared.state.lock().exports.get(name).cloned();
        let export =
            export.filter(|export| !export.port.is_closed()).ok_or_else(|| missing(name))?;
        let takes = export.port.type_name();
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
        let thread = self.shared.runtime.thread(format!("export {name}"));
        // Credit bounds its mailbox.
        let thread = thread.capacity(usize::MAX).prepare()?;
        let lane = Lane::new(self.shared.clone(), self.link, self.wire.clone(), id);
        let courier = thread.spawn(Courier::new(lane.clone())).port();
        let (name, parts, dropped) =
            (name.to_owned(), Parts::new(&self.wire), export.port.dropped());
        let channel = Channel { name, export, courier, lane, parts, dropped, is_refused: false };
        self.channels.insert(id, channel);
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
        let (lane, size, terms) =
            (channel.lane.clone(), bytes.len(), Terms::granted(stamp, config));
        self.wire.debit(id, size, calls)?;
        let envelope = Envelope { lane, size, calls, terms };
        // There may be no time left to answer it.
        if self.wire.is_finishing() {
            envelope.settle(Fate::NoRoom);
            return Ok(());
        }
        self.epoch += 1;
        if let Cow::Borrowed(bytes) = bytes
            && !envelope.terms.rank.has_priority()
            && channel.lane.backlog.load(Ordering::Acquire) == 0
        {
            let start = time::now();
            let fate = channel.export.port.deliver_now(&envelope, bytes);
            if fate != Fate::NoRoom {
                let before = std::mem::replace(&mut channel.dropped, channel.export.port.dropped());
                let is_over_share = channel.export.debt.add(start);
                if is_over_share || fate == Fate::Dropped || channel.dropped != before {
                    let throttle = self.throttles.entry(id).or_insert_with(Throttle::new);
                    throttle.defer(&channel.lane, &channel.export, &channel.courier);
                } else if self.throttles.remove(&id).is_some() {
                    self.wire.resume_credit(id);
                }
                envelope.settle(fate);
                return Ok(());
            }
        }
        channel.refuse_if_closed(id, &self.wire);
        channel.hand_over(envelope, bytes.into_owned());
        Ok(())
    }

    /// Delivers and answers what it can within the patience, and has the link confirm that.
    fn poll_finish(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        let (is_shutdown, patience) = (!self.shared.peers.is_closed(), self.shared.config.patience);
        // A shutdown fails at its limit, so it does not wait for a link that has read everything.
        if self.limit.is_none() && !(is_shutdown && self.confirmed == self.epoch) {
            self.epoch += 1;
            for &channel in self.channels.keys() {
                self.wire.push(&Frame::Refused { channel, reason: stopped().reason() });
            }
            self.wire.flush();
        }
        if self.confirmed == self.epoch {
            return Poll::Ready(Ok(()));
        }
        // In a shutdown the handlers have ended, so no more answers are to be expected.
        if is_shutdown || !self.wire.is_answering() {
            self.ask_to_confirm();
        }
        ready!(self.limit.get_or_insert_with(|| time::sleep(patience)).poll_unpin(cx));
        let text = format!("the server has stopped, with work unfinished after {patience:?}");
        Poll::Ready(Err(Error::connection(text)))
    }

    /// Pings once an epoch, behind all messages and answers. The mark is never taken for a time.
    fn ask_to_confirm(&mut self) {
        if !(self.pinged == self.epoch || self.wire.is_delivering() || self.wire.is_sending()) {
            self.pinged = self.epoch;
            self.wire.send(&Frame::Ping { mark: !self.epoch });
        }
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
            Frame::Blocked { channel, stamp } => {
                let Channel { export, courier, lane, .. } =
                    self.channels.get(&channel).ok_or_else(unopened)?;
                // If a shutdown has closed the courier, no more messages are taken anyway.
                let permit = Terms::granted(stamp, &self.shared.config).reserve(courier).try_now();
                let _ = permit.map(|permit| drop(permit.send(Job::resume(lane, export))));
            }
            Frame::Open { channel, name, type_name } => match self.open(channel, name, type_name) {
                Ok(()) => self.wire.push(&Frame::Opened { channel }),
                Err(error) => self.wire.push(&Frame::Refused { channel, reason: error.reason() }),
            },
            // An open channel answers once its courier has drained.
            Frame::Close { channel } => {
                self.throttles.remove(&channel);
                if self.channels.remove(&channel).is_none() {
                    self.wire.push(&Frame::Closed { channel });
                }
            }
            Frame::Pong { mark } if mark == !self.pinged => self.confirmed = self.pinged,
            Frame::Pong { .. } => {}
            _ => return Err(Error::protocol("a link sent a frame that is not a link's to send")),
        }
        Ok(())
    }

    fn beat(&mut self) -> Result<(), Error> {
        self.channels.iter_mut().for_each(|(&id, it)| it.refuse_if_closed(id, &self.wire));
        if !self.wire.is_answering() {
            self.ask_to_confirm();
        }
        Ok(())
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        for (&id, throttle) in &mut self.throttles {
            if throttle.is_due(cx) {
                self.wire.resume_credit(id);
            }
        }
        if self.wire.is_finishing() { self.poll_finish(cx) } else { Poll::Pending }
    }

    fn end(&mut self, ending: &Ending) {
        if let Ending::Failed(error) = ending {
            self.shared.report(self.wire.peer(), error);
        }
        self.shared.peers.remove(self.link, &self.wire);
    }
}

impl Channel {
    fn hand_over(&self, envelope: Envelope, bytes: Vec<u8>) {
        // A shutdown may have closed the courier, but earlier calls may yet be answered.
        let Ok(permit) = envelope.terms.reserve(&self.courier).try_now() else {
            envelope.settle(Fate::NoRoom);
            return;
        };
        self.lane.backlog.fetch_add(1, Ordering::Relaxed);
        let refusal = permit.send(Job::Deliver(Parcel::new(self.export.clone(), envelope, bytes)));
        if let Err(Job::Deliver(parcel)) = refusal.map_err(|error| error.into_message()) {
            self.lane.backlog.fetch_sub(1, Ordering::Relaxed);
            parcel.envelope.settle(Fate::NoRoom);
        }
    }

    fn refuse_if_closed(&mut self, id: u64, wire: &Wire) {
        let error = match self {
            Channel { is_refused: true, .. } => return,
            Channel { export, name, .. } if export.port.is_closed() => missing(name),
            // A shutdown closes the courier first, and may take long to get to the export.
            Channel { courier, .. } if courier.is_closed() => stopped(),
            _ => return,
        };
        self.is_refused = true;
        wire.push(&Frame::Refused { channel: id, reason: error.reason() });
    }
}

fn missing(name: &str) -> Error {
    Error::new(ErrorKind::NoSuchPort, format_args!("no open port is exported as {name:?}"))
}

fn stopped() -> Error {
    Error::connection("the server has stopped")
}

fn unopened() -> Error {
    Error::protocol("a message was sent on a channel that is not open")
}
