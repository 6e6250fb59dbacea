//! A server's side of one connection.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};

use cool_jazz::Port;
use cool_jazz::time::{self, Sleep};
use futures::FutureExt;

use super::Shared;
use super::channel_context::ChannelContext;
use super::channel_thread::{ChannelThread, Command, QueuedMessage};
use super::export::{DeliveryResult, Envelope, Export};
use super::throttle::Throttles;
use crate::error::{Error, ErrorKind};
use crate::frame::{Attempt, Calls, Frame, LinkId, WireConstraint};
use crate::options::SendOptions;
use crate::session::reader::Role;
use crate::session::{Assembler, EndReason, Session};

const MAX_CHANNELS: usize = 1024;

pub(super) struct ServerRole {
    shared: Arc<Shared>,
    link: LinkId,
    session: Arc<Session>,
    channels: HashMap<u64, Channel>,
    throttles: Throttles,
    /// When draining must be over.
    limit: Option<Sleep>,
    /// Counts what gives the link something to read: each message taken, and the start of draining.
    epoch: u64,
    /// The epoch at the last ping that followed all else, whose pong shows that the link has read that.
    pinged: u64,
    /// The epoch at the last such ping that has had its pong.
    confirmed: u64,
}

struct Channel {
    name: String,
    export: Arc<Export>,
    thread: Port<Command>,
    context: Arc<ChannelContext>,
    assembler: Assembler,
    /// How many messages the export had dropped when the reader last looked.
    dropped: u64,
    /// The link has been told that the channel takes no more messages.
    is_refused: bool,
}

impl ServerRole {
    pub(super) fn new(
        shared: &Arc<Shared>,
        attempt: Attempt,
        session: &Arc<Session>,
    ) -> ServerRole {
        shared.peers.insert(attempt, session);
        ServerRole {
            shared: shared.clone(),
            link: attempt.link,
            session: session.clone(),
            channels: HashMap::new(),
            throttles: Throttles::default(),
            limit: None,
            epoch: 0,
            pinged: 0,
            confirmed: 0,
        }
    }

    /// A channel that is opened again keeps its thread, and with that its order.
    fn open(&mut self, id: u64, name: &str, type_name: &str) -> Result<(), Error> {
        let is_stopped = self.channels.get(&id).is_some_and(|it| it.thread.is_closed());
        if is_stopped || self.session.is_draining() {
            return Err(stopped());
        }
        let export = self.shared.state.lock().exports.get(name).cloned();
        let export =
            export.filter(|export| !export.port.is_closed()).ok_or_else(|| no_such_port(name))?;
        let takes = export.port.type_name();
        if takes != type_name {
            let text = format!("the port {name:?} takes `{takes}`, not `{type_name}`");
            return Err(Error::new(ErrorKind::Type, text));
        }
        if let Some(channel) = self.channels.get_mut(&id) {
            (channel.name, channel.export, channel.is_refused) = (name.to_owned(), export, false);
            return Ok(());
        }
        if self.channels.len() == MAX_CHANNELS {
            let text = format!("a link can import at most {MAX_CHANNELS} ports");
            return Err(Error::new(ErrorKind::TooLarge, text));
        }
        let thread = self.shared.runtime.thread(format!("export {name}"));
        // Credit bounds its mailbox.
        let thread = thread.capacity(usize::MAX).prepare()?;
        let context = ChannelContext::new(self.shared.clone(), self.link, self.session.clone(), id);
        let thread = thread.spawn(ChannelThread::new(context.clone())).port();
        let (name, assembler, dropped) =
            (name.to_owned(), Assembler::new(&self.session), export.port.dropped());
        let channel =
            Channel { name, export, thread, context, assembler, dropped, is_refused: false };
        self.channels.insert(id, channel);
        Ok(())
    }

    fn deliver(
        &mut self,
        id: u64,
        calls: Calls,
        constraint: WireConstraint<'_>,
        last: &[u8],
    ) -> Result<(), Error> {
        let config = &self.shared.config;
        let channel = self.channels.get_mut(&id).ok_or_else(unknown_channel)?;
        let bytes = channel.assembler.finish(last, config.max_message)?;
        let (context, size, options) =
            (channel.context.clone(), bytes.len(), SendOptions::from_wire(constraint, config));
        self.session.consume_credit(id, size, calls)?;
        let envelope = Envelope { context, size, calls, options };
        // There may be no time left to answer it.
        if self.session.is_draining() {
            envelope.complete(DeliveryResult::Rejected);
            return Ok(());
        }
        self.epoch += 1;
        if let Cow::Borrowed(bytes) = bytes
            && !envelope.options.urgency.has_priority()
            && channel.context.queued.load(Ordering::Acquire) == 0
        {
            let start = time::now();
            let result = channel.export.port.deliver_now(&envelope, bytes);
            if result != DeliveryResult::Rejected {
                let before = std::mem::replace(&mut channel.dropped, channel.export.port.dropped());
                let is_over_share = channel.export.rate_limiter.add(start);
                if is_over_share || result == DeliveryResult::Dropped || channel.dropped != before {
                    self.throttles.pause(&channel.context, &channel.export, &channel.thread);
                } else if self.throttles.remove(id) {
                    self.session.resume_credit(id);
                }
                envelope.complete(result);
                return Ok(());
            }
        }
        channel.refuse_if_closed(id, &self.session);
        channel.enqueue(envelope, bytes.into_owned());
        Ok(())
    }

    /// Delivers and answers what it can within the patience, and has the link confirm that.
    fn poll_drain(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        let (is_shutdown, patience) = (!self.shared.peers.is_closed(), self.shared.config.patience);
        // A shutdown fails at its limit, so it does not wait for a link that has read everything.
        if self.limit.is_none() && !(is_shutdown && self.confirmed == self.epoch) {
            self.epoch += 1;
            for &channel in self.channels.keys() {
                self.session.push(&Frame::Refused { channel, reason: stopped().reason() });
            }
            self.session.flush();
        }
        if self.confirmed == self.epoch {
            return Poll::Ready(Ok(()));
        }
        // In a shutdown the handlers have ended, so no more answers are to be expected.
        if is_shutdown || !self.session.is_answering() {
            self.ping_to_confirm();
        }
        ready!(self.limit.get_or_insert_with(|| time::sleep(patience)).poll_unpin(cx));
        let text = format!("the server has stopped, with work unfinished after {patience:?}");
        Poll::Ready(Err(Error::connection(text)))
    }

    /// Pings once an epoch, behind all messages and answers. The mark is never taken for a time.
    fn ping_to_confirm(&mut self) {
        if !(self.pinged == self.epoch || self.session.is_delivering() || self.session.is_sending())
        {
            self.pinged = self.epoch;
            self.session.send(&Frame::Ping { mark: !self.epoch });
        }
    }
}

impl Role for ServerRole {
    fn receive(&mut self, frame: Frame<'_>) -> Result<(), Error> {
        match frame {
            Frame::Message { channel, calls, constraint, bytes } => {
                self.deliver(channel, calls, constraint, bytes)?;
            }
            Frame::Part { id, bytes } => {
                let channel = self.channels.get_mut(&id).ok_or_else(unknown_channel)?;
                channel.assembler.add(bytes, self.shared.config.max_message)?;
            }
            Frame::Blocked { channel, constraint } => {
                let Channel { export, thread, context, .. } =
                    self.channels.get(&channel).ok_or_else(unknown_channel)?;
                // If a shutdown has closed the channel thread, no more messages are taken anyway.
                let permit = SendOptions::from_wire(constraint, &self.shared.config)
                    .reserve(thread)
                    .try_now();
                let _ = permit.map(|permit| drop(permit.send(Command::resume(context, export))));
            }
            Frame::Open { channel, name, type_name } => match self.open(channel, name, type_name) {
                Ok(()) => self.session.push(&Frame::Opened { channel }),
                Err(error) => {
                    self.session.push(&Frame::Refused { channel, reason: error.reason() })
                }
            },
            // An open channel answers once its thread has drained.
            Frame::Close { channel } => {
                self.throttles.remove(channel);
                if self.channels.remove(&channel).is_none() {
                    self.session.push(&Frame::Closed { channel });
                }
            }
            Frame::Pong { mark } if mark == !self.pinged => self.confirmed = self.pinged,
            Frame::Pong { .. } => {}
            _ => return Err(Error::protocol("a link sent a frame that is not a link's to send")),
        }
        Ok(())
    }

    fn tick(&mut self) -> Result<(), Error> {
        self.channels.iter_mut().for_each(|(&id, it)| it.refuse_if_closed(id, &self.session));
        if !self.session.is_answering() {
            self.ping_to_confirm();
        }
        Ok(())
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        while let Some(id) = self.throttles.next_due(cx) {
            self.session.resume_credit(id);
        }
        if self.session.is_draining() { self.poll_drain(cx) } else { Poll::Pending }
    }

    fn end(&mut self, end_reason: &EndReason) {
        if let EndReason::Failed(error) = end_reason {
            self.shared.report(self.session.peer(), error);
        }
        self.shared.peers.remove(self.link, &self.session);
    }
}

impl Channel {
    fn enqueue(&self, envelope: Envelope, bytes: Vec<u8>) {
        // A shutdown may have closed the channel thread, but earlier calls may yet be answered.
        let Ok(permit) = envelope.options.reserve(&self.thread).try_now() else {
            envelope.complete(DeliveryResult::Rejected);
            return;
        };
        self.context.queued.fetch_add(1, Ordering::Relaxed);
        let refusal =
            permit.send(Command::Deliver(QueuedMessage::new(self.export.clone(), envelope, bytes)));
        if let Err(Command::Deliver(message)) = refusal.map_err(|error| error.into_message()) {
            self.context.queued.fetch_sub(1, Ordering::Relaxed);
            message.envelope.complete(DeliveryResult::Rejected);
        }
    }

    fn refuse_if_closed(&mut self, id: u64, session: &Session) {
        let error = match self {
            Channel { is_refused: true, .. } => return,
            Channel { export, name, .. } if export.port.is_closed() => no_such_port(name),
            // A shutdown closes the channel thread first, and may take long to get to the export.
            Channel { thread, .. } if thread.is_closed() => stopped(),
            _ => return,
        };
        self.is_refused = true;
        session.push(&Frame::Refused { channel: id, reason: error.reason() });
    }
}

fn no_such_port(name: &str) -> Error {
    Error::new(ErrorKind::NoSuchPort, format_args!("no open port is exported as {name:?}"))
}

fn stopped() -> Error {
    Error::connection("the server has stopped")
}

fn unknown_channel() -> Error {
    Error::protocol("a message was sent on a channel that is not open")
}
