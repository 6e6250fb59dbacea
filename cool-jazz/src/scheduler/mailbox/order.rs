//! Which envelope is delivered next: the head, unless a receive has passed it over or the mailbox has
//! an order other than arrival.
//!
//! An order covers the queue from its head up to some envelope. In that stretch only the first few
//! may be barriers, and those are delivered as they stand, so nothing crosses one. An arrival is
//! sorted at once if the stretch reaches it. The rest is sorted when a message is asked for.
//! A user's queue is shown each message, so sorting waits for one that a flush has borrowed.

use std::any::Any;
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};

use cool_jazz_collections::{List, RankedQueue, pooled};
use sched_policies::{Constraint, Urgency};

use super::envelope::{Envelopes, Gap};
use super::{AnyStore, Envelope, Mailbox, MailboxMut, Payload};
use crate::error::{describe, panic_text};
use crate::scheduler::ids::{EnvelopeId, WaitId};

/// Stands for one message in a [`Queue`](crate::mailbox::Queue). Earlier arrivals sort first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    serial: u64,
    envelope: EnvelopeId,
}

impl Ord for Ticket {
    fn cmp(&self, other: &Ticket) -> std::cmp::Ordering {
        self.serial.cmp(&other.serial)
    }
}

impl PartialOrd for Ticket {
    fn partial_cmp(&self, other: &Ticket) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Ticket {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.serial.hash(state);
    }
}

/// A user's queue, for any type of message. `message` is an `Option<M>`, and absent for a tick.
pub(crate) trait AnyQueue: Send {
    fn push(&mut self, ticket: Ticket, message: Option<&dyn Any>, rank: (&Constraint, Urgency));
    fn peek(&self) -> Option<Ticket>;
    fn remove(&mut self, ticket: Ticket);
}

#[derive(Default)]
pub(crate) struct DeliveryOrder {
    /// By urgency, or by arrival when `custom` sorts them, so that there is something to fall back
    /// on should it fail.
    members: RankedQueue<((u64, u64), u64), EnvelopeId>,
    /// Those in its stretch that have been passed over or replayed, and are to become members.
    outside: List<EnvelopeId>,
    /// Members whose urgency has changed while they were lent, which `custom` is yet to be told.
    reranked: pooled::Vec<EnvelopeId>,
    /// The end of its stretch.
    last: Option<EnvelopeId>,
    /// A replay has put a barrier amid its stretch, so it has to be emptied and begin again.
    is_stale: bool,
    is_by_urgency: bool,
    custom: Option<Box<dyn AnyQueue>>,
    fault: Option<QueueFault>,
}

/// A user's queue that has been given up. Dropping it runs user code.
pub(crate) struct QueueFault {
    _queue: Option<Box<dyn AnyQueue>>,
    panic: Option<Box<dyn Any + Send>>,
}

#[must_use]
pub(crate) enum Front {
    /// It is the next, or else it is lent and the next is not known until it is back.
    Envelope(EnvelopeId),
    /// A barrier, with envelopes before it that a receive has passed over.
    Barrier,
    /// It is not known until more have been sorted.
    Unsorted,
    Empty,
}

enum Sorting {
    GoesOn,
    Done,
    AwaitsLoan(EnvelopeId),
}

impl QueueFault {
    pub(crate) fn describe(&self, thread: Option<&str>) -> String {
        let fault = match &self.panic {
            Some(panic) => format!("panicked: {}", panic_text(&**panic)),
            None => "did not offer a ticket that it holds".into(),
        };
        format!("the queue of {} {fault}; it now delivers in order of arrival", describe(thread))
    }
}

impl DeliveryOrder {
    pub(crate) fn by_urgency() -> DeliveryOrder {
        DeliveryOrder { is_by_urgency: true, ..DeliveryOrder::default() }
    }

    pub(crate) fn custom(queue: Box<dyn AnyQueue>) -> DeliveryOrder {
        DeliveryOrder { custom: Some(queue), ..DeliveryOrder::default() }
    }

    fn can_enter(&self, envelope: &Envelope) -> bool {
        self.custom.is_none() || !matches!(envelope.payload, Payload::Lent(None))
    }

    fn enter(&mut self, id: EnvelopeId, envelope: &mut Envelope, store: &dyn AnyStore) {
        let Envelope { serial, urgency, payload, .. } = *envelope;
        let rank = if self.is_by_urgency { urgency.sort_key() } else { (0, 0) };
        envelope.order = Some(self.members.insert((rank, serial), id));
        self.ask(|queue| {
            let message =
                if let Payload::Stored(slot) = payload { Some(store.get(slot)) } else { None };
            queue.push(Ticket { serial, envelope: id }, message, (&envelope.constraint, urgency));
        });
    }

    fn leave(&mut self, id: EnvelopeId, envelope: &mut Envelope) {
        let Some(place) = envelope.order.take() else { return };
        self.reranked.retain_mut(|it| *it != id);
        if std::mem::take(&mut envelope.is_outside_order) {
            self.outside.remove(place);
        } else {
            self.members.remove(place);
            self.ask(|queue| queue.remove(Ticket { serial: envelope.serial, envelope: id }));
        }
    }

    fn first(&mut self, envelopes: &Envelopes) -> Option<EnvelopeId> {
        let (_, first) = self.members.peek()?;
        let Some(offered) = self.ask(|queue| queue.peek()) else { return Some(first) };
        let is_member = |ticket: &Ticket| {
            envelopes.get(ticket.envelope).is_some_and(|it| {
                (it.serial, it.thread) == (ticket.serial, envelopes[first].thread)
                    && it.order.is_some()
                    && !it.is_outside_order
            })
        };
        let offered = offered.filter(is_member).map(|ticket| ticket.envelope);
        if offered.is_none() {
            self.give_up_queue(None);
        }
        offered.or(Some(first))
    }

    /// `None` if there is no user's queue, or it panics.
    fn ask<R>(&mut self, call: impl FnOnce(&mut dyn AnyQueue) -> R) -> Option<R> {
        let queue = self.custom.as_deref_mut()?;
        let result = catch_unwind(AssertUnwindSafe(|| call(queue)));
        result.map_err(|panic| self.give_up_queue(Some(panic))).ok()
    }

    fn give_up_queue(&mut self, panic: Option<Box<dyn Any + Send>>) {
        self.fault = Some(QueueFault { _queue: self.custom.take(), panic });
    }
}

impl Mailbox {
    #[inline]
    pub(crate) fn take_queue_fault(&mut self) -> Option<QueueFault> {
        self.order()?.fault.take()
    }

    /// The wait of a receive inside a handler.
    #[inline]
    pub(crate) fn receiver(&self) -> Option<WaitId> {
        self.extras.as_ref()?.receiver
    }

    pub(crate) fn set_receiver(&mut self, wait: WaitId) {
        self.extras().receiver = Some(wait);
    }

    /// Lets the envelopes that a receive has passed over be delivered again, and gives its wait.
    #[must_use]
    pub(crate) fn end_receive(&mut self) -> Option<WaitId> {
        let extras = self.extras.as_mut()?;
        (extras.is_passing, extras.last_passed) = (false, None);
        extras.receiver.take()
    }

    fn order(&mut self) -> Option<&mut DeliveryOrder> {
        self.extras.as_mut()?.order.as_deref_mut()
    }
}

impl MailboxMut<'_> {
    /// The envelope to deliver next. It sorts no more than `limit` to find out.
    pub(crate) fn front(&mut self, limit: usize) -> Front {
        let Some(head) = self.mailbox.head() else { return Front::Empty };
        if self.mailbox.is_plain() || self.table.envelopes[head].is_barrier() {
            return Front::Envelope(head);
        }
        match (0..=limit).map(|_| self.sort_one()).find(|it| !matches!(it, Sorting::GoesOn)) {
            Some(Sorting::Done) => {}
            Some(Sorting::AwaitsLoan(id)) => return Front::Envelope(id),
            _ => return Front::Unsorted,
        }
        let (envelopes, extras) = (&self.table.envelopes, self.mailbox.extras_for_now());
        let last = match &mut extras.order {
            Some(order) => match order.first(envelopes) {
                Some(first) => return Front::Envelope(first),
                None => order.last,
            },
            None => extras.last_passed,
        };
        match last.map_or(Some(head), |last| envelopes[last].next) {
            Some(next) if envelopes[next].is_barrier() => Front::Barrier,
            Some(next) => Front::Envelope(next),
            None => Front::Empty,
        }
    }

    /// A receive looks at the front. If it is not taken, the receive goes on behind it.
    pub(crate) fn pass(&mut self, id: EnvelopeId) {
        let (envelope, extras) = (&mut self.table.envelopes[id], self.mailbox.extras());
        extras.is_passing = true;
        match &mut extras.order {
            _ if envelope.is_barrier() => {}
            Some(order) => {
                order.leave(id, envelope);
                (envelope.order, envelope.is_outside_order) =
                    (Some(order.outside.push_back(id)), true);
            }
            None => extras.last_passed = Some(id),
        }
    }

    /// `id` is the last in the queue.
    pub(super) fn order_arrival(&mut self, id: EnvelopeId) {
        let Mailbox { queue, extras: Some(extras), store, .. } = &mut *self.mailbox else { return };
        let (is_passing, envelopes) = (extras.is_passing, &mut self.table.envelopes);
        if let Some(order) = &mut extras.order
            && order.last == envelopes[id].prev
            && (is_passing || order.outside.is_empty())
            && !(order.is_stale || envelopes[id].is_barrier())
            && order.can_enter(&envelopes[id])
            && queue.first.is_some_and(|head| !envelopes[head].is_barrier())
        {
            order.last = Some(id);
            order.enter(id, &mut envelopes[id], self.table.stores.get(*store));
        }
    }

    /// `id` has been replayed, and is the first in the queue but for barriers that have overtaken it.
    pub(super) fn order_replay(&mut self, id: EnvelopeId) {
        let (envelopes, extras) = (&mut self.table.envelopes, self.mailbox.extras());
        (extras.is_passing, extras.last_passed) = (false, None);
        let Some(order) = extras.order.as_mut().filter(|it| it.last.is_some()) else { return };
        order.is_stale |= envelopes[id].prev.is_some();
        if envelopes[id].is_barrier() || envelopes[id].prev.is_some() {
            return;
        }
        order.is_stale |= envelopes[id].next.is_some_and(|next| envelopes[next].is_barrier());
        let envelope = &mut envelopes[id];
        (envelope.order, envelope.is_outside_order) = (Some(order.outside.push_front(id)), true);
    }

    pub(super) fn order_departure(&mut self, gap: Gap) {
        if let Some(order) = self.mailbox.order() {
            order.leave(gap.id, &mut self.table.envelopes[gap.id]);
            gap.close_up(&mut order.last);
        }
    }

    /// The urgency of `id` has changed.
    pub(super) fn reorder(&mut self, id: EnvelopeId) {
        let (envelope, store) = (&mut self.table.envelopes[id], self.mailbox.store);
        if let Some(order) = self.mailbox.order()
            && envelope.order.is_some()
            && !envelope.is_outside_order
        {
            if order.can_enter(envelope) {
                order.leave(id, envelope);
                order.enter(id, envelope, self.table.stores.get(store));
            } else if !order.reranked.contains(&id) {
                order.reranked.push(id);
            }
        }
    }

    /// `id` was lent, and has its message again.
    pub(super) fn order_return(&mut self, id: EnvelopeId) {
        if self.mailbox.order().is_some_and(|order| order.reranked.contains(&id)) {
            self.reorder(id);
        }
    }

    /// Brings the order an envelope nearer to having all before the first barrier.
    fn sort_one(&mut self) -> Sorting {
        let Mailbox { queue, extras: Some(extras), store, .. } = &mut *self.mailbox else {
            return Sorting::Done;
        };
        let (is_passing, envelopes) = (extras.is_passing, &mut self.table.envelopes);
        let Some(order) = &mut extras.order else { return Sorting::Done };
        if order.is_stale {
            match order.members.peek().map(|(_, id)| id).or(order.outside.front()) {
                Some(id) => order.leave(id, &mut envelopes[id]),
                None => (order.last, order.is_stale) = (None, false),
            }
            return Sorting::GoesOn;
        }
        let outside = order.outside.front().filter(|_| !is_passing);
        let next = order.last.map_or(queue.first, |last| envelopes[last].next);
        let Some(id) = outside.or(next.filter(|&id| !envelopes[id].is_barrier())) else {
            return Sorting::Done;
        };
        if !order.can_enter(&envelopes[id]) {
            return Sorting::AwaitsLoan(id);
        }
        match outside {
            Some(_) => order.leave(id, &mut envelopes[id]),
            None => order.last = next,
        }
        order.enter(id, &mut envelopes[id], self.table.stores.get(*store));
        Sorting::GoesOn
    }
}
