//! An envelope is the record of one message, from its sending until it is finished.

use std::any::Any;
use std::ops::{Index, IndexMut};

use cool_jazz_collections::{Place, Slab, pooled};
use sched_policies::{Constraint, ThreadId, Urgency};

use super::{MailboxMut, Mailboxes};
use crate::mailbox_rules::Undelivered;
use crate::scheduler::ids::{EnvelopeId, InputId, Slot, TickerId, WaitId, kind};

#[cfg(all(not(debug_assertions), target_pointer_width = "64"))]
const _: () = assert!(size_of::<Envelope>() <= 128);

pub(super) type Envelopes = Slab<kind::Envelope, Envelope>;

/// It takes 128 bytes, so that finding one is a shift.
pub(crate) struct Envelope {
    pub(crate) constraint: Constraint,
    /// The call that it is the request of, if that call names it in turn.
    pub(crate) call: Option<WaitId>,
    /// The timer for its release or its deadline.
    pub(crate) timer: Option<Place>,
    /// It is ranked as if it had no deadline.
    pub(crate) is_demoted: bool,
    pub(super) urgency: Urgency,
    /// Its order of arrival, which also tells it from a later envelope in the same slot.
    pub(super) serial: u64,
    /// It has passed, or is newer than, every flush up to this serial.
    pub(super) tested: u64,
    pub(super) thread: ThreadId,
    pub(super) payload: Payload,
    /// The input in which it takes room. Ticks and end notices need none.
    pub(super) input: Option<InputId>,
    /// A pool's input in which it takes room too, while a worker has put it aside.
    pub(super) pool_input: Option<InputId>,
    pub(super) state: State,
    pub(super) kind: Kind,
    /// Its place in `order` is among those that are to enter it, and not among the members.
    pub(super) is_outside_order: bool,
    pub(super) prev: Option<EnvelopeId>,
    pub(super) next: Option<EnvelopeId>,
    pub(super) peak: Option<Place>,
    pub(super) order: Option<Place>,
    /// Among its input's evictable envelopes if it is queued, or else among the unreleasable ones.
    pub(super) at_input: Option<Place>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Plain,
    /// Its input drops messages to make room.
    Evictable,
    Barrier,
    /// A barrier that goes to the front.
    Overtaking,
}

#[derive(Clone, Copy)]
pub(crate) enum Payload {
    /// The thread has the message, or there is none.
    None,
    Stored(Slot),
    /// The message is made on delivery.
    Tick(TickerId),
    /// A receive or a flush is looking at the message, or making the tick's.
    Lent(Option<TickerId>),
    /// It was removed while it was lent, and the borrower releases it.
    Lost(Option<Undelivered>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    /// In no list: new, on its way between two, or an end notice that is not yet due.
    Unlinked,
    Unreleased,
    /// Its release is never to come, or not before a shutdown gives up on it.
    Unreleasable,
    Queued,
    Current,
    Saved,
    Released,
}

/// A list of envelopes through their own links, or a stretch of one.
#[derive(Clone, Copy, Default)]
pub(super) struct Chain {
    pub(super) first: Option<EnvelopeId>,
    pub(super) last: Option<EnvelopeId>,
}

/// An envelope that has left a chain, with those that were beside it.
#[derive(Clone, Copy)]
pub(super) struct Gap {
    pub(super) prev: Option<EnvelopeId>,
    pub(super) id: EnvelopeId,
    pub(super) next: Option<EnvelopeId>,
}

/// An envelope that will not be handled has left its mailbox.
#[must_use]
pub(crate) struct Removed {
    /// An `Option<M>`, if the envelope had its message.
    pub(crate) message: Option<pooled::Box<dyn Any + Send>>,
    pub(crate) freed: Freed,
    /// If so, it is the borrower who releases the envelope.
    pub(crate) was_lent: bool,
}

/// The inputs in which an envelope has given up its room.
#[derive(Clone, Copy)]
#[must_use]
pub(crate) struct Freed {
    /// Its own, if senders may be waiting or an end notice due.
    pub(crate) input: Option<InputId>,
    /// Its pool's. The caller has the envelope's permit there, and its reference.
    pub(crate) pool_input: Option<InputId>,
}

impl Envelope {
    #[inline(always)]
    pub(crate) fn thread(&self) -> ThreadId {
        self.thread
    }

    #[inline(always)]
    pub(crate) fn urgency(&self) -> Urgency {
        self.urgency
    }

    #[inline(always)]
    pub(crate) fn payload(&self) -> Payload {
        self.payload
    }

    pub(crate) fn input(&self) -> Option<InputId> {
        self.input
    }

    /// The input whose senders feel that it takes room, and are told if it is dropped.
    pub(crate) fn outer_input(&self) -> Option<InputId> {
        self.pool_input.or(self.input)
    }

    pub(crate) fn is_barrier(&self) -> bool {
        matches!(self.kind, Kind::Barrier | Kind::Overtaking)
    }

    pub(crate) fn has_overtaken(&self) -> bool {
        self.kind == Kind::Overtaking
    }

    /// Whether it may expire or be flushed, as no barrier, tick or end notice may.
    pub(crate) fn is_droppable(&self) -> bool {
        !self.is_barrier() && self.input.is_some()
    }

    pub(crate) fn is_queued(&self) -> bool {
        self.state == State::Queued
    }

    pub(crate) fn is_current(&self) -> bool {
        self.state == State::Current
    }

    pub(crate) fn is_saved(&self) -> bool {
        self.state == State::Saved
    }

    /// Whether releasing it needs no more than freeing its slot.
    #[inline(always)]
    pub(crate) fn needs_no_cleanup(&self) -> bool {
        self.timer.is_none() && !self.constraint.has_annotations()
    }

    /// An envelope is in no list or queue when it is released, so its places need no resetting.
    #[inline(always)]
    pub(super) fn reset(&mut self, thread: ThreadId, payload: Payload, input: Option<InputId>) {
        (self.thread, self.payload, self.state, self.input) =
            (thread, payload, State::Unlinked, input);
        (self.kind, self.is_demoted) = (Kind::Plain, false);
        self.call = None;
        self.constraint.clear();
    }

    fn blank(thread: ThreadId) -> Envelope {
        Envelope {
            constraint: Constraint::NONE,
            call: None,
            timer: None,
            is_demoted: false,
            urgency: Urgency::level(0),
            serial: 0,
            tested: 0,
            thread,
            payload: Payload::None,
            input: None,
            pool_input: None,
            state: State::Unlinked,
            kind: Kind::Plain,
            is_outside_order: false,
            prev: None,
            next: None,
            peak: None,
            order: None,
            at_input: None,
        }
    }
}

impl Chain {
    /// Puts `id` behind `prev`, or at the front.
    pub(super) fn insert(&mut self, all: &mut Envelopes, prev: Option<EnvelopeId>, id: EnvelopeId) {
        let next = prev.map_or(&mut self.first, |prev| &mut all[prev].next).replace(id);
        *next.map_or(&mut self.last, |next| &mut all[next].prev) = Some(id);
        let envelope = &mut all[id];
        (envelope.prev, envelope.next) = (prev, next);
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, all: &mut Envelopes, id: EnvelopeId) -> Gap {
        let envelope = &mut all[id];
        envelope.state = State::Unlinked;
        let Envelope { prev, next, .. } = *envelope;
        *prev.map_or(&mut self.first, |prev| &mut all[prev].next) = next;
        *next.map_or(&mut self.last, |next| &mut all[next].prev) = prev;
        Gap { prev, id, next }
    }

    /// Keeps the ends of a stretch on envelopes that are still in its list.
    pub(super) fn close_up(&mut self, gap: Gap) {
        match (self.first == Some(gap.id), self.last == Some(gap.id)) {
            (true, true) => *self = Chain::default(),
            (true, false) => self.first = gap.next,
            (false, true) => self.last = gap.prev,
            (false, false) => {}
        }
    }
}

impl Gap {
    /// Keeps the end of a stretch that begins at the head on an envelope that is still queued.
    pub(super) fn close_up(self, last: &mut Option<EnvelopeId>) {
        if *last == Some(self.id) {
            *last = self.prev;
        }
    }
}

impl Mailboxes {
    /// The envelope, or a later one in its slot, unless that has been released.
    pub(crate) fn get(&self, id: EnvelopeId) -> Option<&Envelope> {
        self.envelopes.get(id).filter(|envelope| envelope.state != State::Released)
    }

    /// An envelope without a message, for the constraint that a task or a scope works under.
    pub(crate) fn new_current(&mut self, thread: ThreadId, constraint: Constraint) -> EnvelopeId {
        let id = self.new_envelope(thread, Payload::None, None);
        let envelope = &mut self.envelopes[id];
        (envelope.constraint, envelope.state) = (constraint, State::Current);
        id
    }

    pub(crate) fn new_tick(&mut self, thread: ThreadId, ticker: TickerId) -> EnvelopeId {
        self.new_envelope(thread, Payload::Tick(ticker), None)
    }

    /// Frees an envelope that is in no list and [needs no cleanup](Envelope::needs_no_cleanup). It
    /// gives its input, if nothing refers to that any more.
    #[inline(always)]
    #[must_use]
    pub(crate) fn release(&mut self, id: EnvelopeId) -> Option<InputId> {
        let envelope = &mut self.envelopes[id];
        envelope.state = State::Released;
        let input = envelope.input;
        self.envelopes.release(id);
        input.filter(|&input| self.unref_input(input))
    }

    /// It is unlinked and has no constraint. It is filled in place, which is much quicker than a copy.
    #[inline(always)]
    pub(super) fn new_envelope(
        &mut self,
        thread: ThreadId,
        payload: Payload,
        input: Option<InputId>,
    ) -> EnvelopeId {
        let id = self.envelopes.reuse(|| Envelope::blank(thread));
        let envelope = &mut self.envelopes[id];
        envelope.reset(thread, payload, input);
        envelope.tested = self.serial;
        id
    }
}

impl MailboxMut<'_> {
    /// Takes an envelope that is not the current one out of whichever list it is in. If there is a
    /// reason, it counts as dropped.
    pub(crate) fn remove(&mut self, id: EnvelopeId, why: Option<Undelivered>) -> Removed {
        let envelope = &self.table.envelopes[id];
        let Envelope { state, payload, .. } = *envelope;
        if let Some(input) = envelope.outer_input().filter(|_| why.is_some()) {
            self.table.count_dropped(input);
        }
        match state {
            State::Queued => self.unlink(id),
            State::Unreleased | State::Unreleasable => self.unlink_unreleased(id),
            State::Saved => self.unlink_saved(id),
            State::Unlinked | State::Current | State::Released => {}
        }
        let was_lent = matches!(payload, Payload::Lent(_));
        self.table.envelopes[id].payload =
            if was_lent { Payload::Lost(why) } else { Payload::None };
        let message = match payload {
            Payload::Stored(slot) => {
                Some(self.table.stores.get(self.mailbox.store).take_boxed(slot))
            }
            _ => None,
        };
        Removed { message, freed: self.table.free_room(id, state != State::Saved), was_lent }
    }

    /// Moves the message, if it is no tick, to the `Option<M>` in `message`. The envelope stays
    /// where it is.
    pub(crate) fn lend(&mut self, id: EnvelopeId, message: &mut dyn Any) {
        let envelope = &mut self.table.envelopes[id];
        envelope.payload = match envelope.payload {
            Payload::Stored(slot) => {
                self.table.stores.get(self.mailbox.store).take_into(slot, message);
                Payload::Lent(None)
            }
            Payload::Tick(ticker) => Payload::Lent(Some(ticker)),
            _ => unreachable!("an envelope that is lent has its message"),
        };
    }

    /// Takes back what was lent, which has passed the flushes up to the serial `tested`.
    pub(crate) fn take_back(&mut self, id: EnvelopeId, message: &mut dyn Any, tested: u64) {
        let envelope = &mut self.table.envelopes[id];
        envelope.tested = tested;
        envelope.payload = match envelope.payload {
            Payload::Lent(Some(ticker)) => Payload::Tick(ticker),
            _ => Payload::Stored(self.table.stores.get(self.mailbox.store).put(message)),
        };
        self.order_return(id);
    }
}

impl Index<EnvelopeId> for Mailboxes {
    type Output = Envelope;

    #[inline(always)]
    #[cfg_attr(debug_assertions, track_caller)]
    fn index(&self, id: EnvelopeId) -> &Envelope {
        &self.envelopes[id]
    }
}

impl IndexMut<EnvelopeId> for Mailboxes {
    #[inline(always)]
    #[cfg_attr(debug_assertions, track_caller)]
    fn index_mut(&mut self, id: EnvelopeId) -> &mut Envelope {
        &mut self.envelopes[id]
    }
}
