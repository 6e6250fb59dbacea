use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

use sched_policies::ThreadId;

use crate::error::{describe, panic_text};
use crate::scheduler::Scheduler;
use crate::scheduler::deferred::Deferred;
use crate::scheduler::envelope::{Envelope, EnvelopeState, Payload};
use crate::scheduler::ids::EnvelopeId;
use crate::scheduler::order::{DeliveryOrder, Ticket};

impl Scheduler {
    /// The envelope to deliver next, leaving out those that a selective receive has passed over.
    #[inline]
    pub(super) fn front(&mut self, thread: ThreadId) -> Option<EnvelopeId> {
        let mailbox = &self.threads[thread].mailbox;
        match &mailbox.extras {
            None => mailbox.head,
            Some(_) if mailbox.head.is_some_and(|head| self.envelopes[head].has_overtaken) => {
                mailbox.head
            }
            Some(extras) if extras.order.is_some() => self.first_in_order(thread),
            Some(extras) => {
                extras.passed.last().map_or(mailbox.head, |&id| self.envelopes[id].next)
            }
        }
    }

    pub(super) fn ticket(&self, envelope: EnvelopeId) -> Ticket {
        Ticket { envelope, serial: self.envelopes[envelope].serial }
    }

    /// The envelope of `ticket`, if it is still in the mailbox of `thread`.
    pub(super) fn envelope_of(&self, thread: ThreadId, ticket: Ticket) -> Option<&Envelope> {
        let envelope = self.envelopes.get(ticket.envelope)?;
        (envelope.serial == ticket.serial
            && envelope.thread == thread
            && envelope.state == EnvelopeState::Queued)
            .then_some(envelope)
    }

    pub(super) fn order_arrival(&mut self, id: EnvelopeId) {
        let Envelope { thread, is_barrier, .. } = self.envelopes[id];
        let extras = self.threads[thread].mailbox.extras.as_mut();
        if let Some(extras) = extras.filter(|extras| extras.order.is_some()) {
            extras.barriers += u32::from(is_barrier);
            if extras.barriers == 0 {
                self.enter_order(id);
            }
        }
    }

    pub(super) fn order_departure(&mut self, id: EnvelopeId) {
        let Envelope { thread, is_barrier, .. } = self.envelopes[id];
        self.leave_order(id);
        let Some(extras) = &mut self.threads[thread].mailbox.extras else { return };
        if std::mem::take(&mut self.envelopes[id].is_passed) {
            let position = extras.passed.iter().rposition(|&passed| passed == id);
            extras.passed.remove(position.expect("a passed envelope is on the list"));
        }
        if is_barrier && extras.order.is_some() {
            extras.barriers -= 1;
            self.fill_order(thread);
        }
    }

    pub(super) fn order_again(&mut self, id: EnvelopeId) {
        if self.envelopes[id].order.is_some() {
            self.leave_order(id);
            self.enter_order(id);
        }
    }

    /// Empties the order, before envelopes are put at the front of the list.
    pub(super) fn clear_order(&mut self, thread: ThreadId) {
        while let Some((_, id)) = self.order(thread).and_then(|order| order.members.peek()) {
            self.leave_order(id);
        }
    }

    /// Puts the envelopes before the first barrier into the order, which holds none of them.
    pub(super) fn fill_order(&mut self, thread: ThreadId) {
        let mut next = self.threads[thread].mailbox.head;
        while let Some(id) = next.filter(|&id| !self.envelopes[id].is_barrier) {
            self.enter_order(id);
            next = self.envelopes[id].next;
        }
    }

    pub(super) fn enter_order(&mut self, id: EnvelopeId) {
        let (ticket, envelope) = (self.ticket(id), &mut self.envelopes[id]);
        let (thread, mailbox) = (envelope.thread, &mut self.threads[envelope.thread].mailbox);
        let store = self.stores.get(mailbox.store);
        let Some(order) = &mut mailbox.extras().order else { return };
        envelope.order = Some(order.insert(id, envelope));
        let Some(queue) = &mut order.custom else { return };
        let message = match envelope.payload {
            Payload::Stored(slot) => Some(store.get(slot)),
            _ => None,
        };
        let rank = (&envelope.constraint, envelope.urgency);
        let pushed = catch_unwind(AssertUnwindSafe(|| queue.push(ticket, message, rank)));
        self.catch_queue_panic(thread, pushed);
    }

    pub(super) fn leave_order(&mut self, id: EnvelopeId) {
        let Some(place) = self.envelopes[id].order.take() else { return };
        let (thread, ticket) = (self.envelopes[id].thread, self.ticket(id));
        let order = self.order(thread).expect("an envelope with a place in an order has one");
        order.members.remove(place);
        if let Some(queue) = &mut order.custom {
            let removed = catch_unwind(AssertUnwindSafe(|| queue.remove(ticket)));
            self.catch_queue_panic(thread, removed);
        }
    }

    #[inline(never)]
    fn first_in_order(&mut self, thread: ThreadId) -> Option<EnvelopeId> {
        let order = self.order(thread)?;
        let Some((_, first)) = order.members.peek() else {
            // Only passed envelopes are left before the first barrier, if there is one.
            let mailbox = &mut self.threads[thread].mailbox;
            let head = mailbox.head.filter(|_| mailbox.extras().barriers > 0);
            let mut list = std::iter::successors(head, |&id| self.envelopes[id].next);
            return list.find(|&id| self.envelopes[id].is_barrier);
        };
        let Some(queue) = &order.custom else { return Some(first) };
        let peeked = catch_unwind(AssertUnwindSafe(|| queue.peek()));
        if let Some(ticket) = self.catch_queue_panic(thread, peeked) {
            let is_member =
                |t: &Ticket| self.envelope_of(thread, *t).is_some_and(|l| l.order.is_some());
            match ticket.filter(is_member) {
                Some(ticket) => return Some(ticket.envelope),
                None => self.drop_faulty_queue(thread, "did not offer a ticket that it holds"),
            }
        }
        Some(first)
    }

    fn order(&mut self, thread: ThreadId) -> Option<&mut DeliveryOrder> {
        self.threads[thread].mailbox.extras.as_mut()?.order.as_mut()
    }

    fn catch_queue_panic<R>(
        &mut self,
        thread: ThreadId,
        result: std::thread::Result<R>,
    ) -> Option<R> {
        let fault = |panic: Box<dyn Any + Send>| format!("panicked: {}", panic_text(&*panic));
        result.map_err(|panic| self.drop_faulty_queue(thread, &fault(panic))).ok()
    }

    fn drop_faulty_queue(&mut self, thread: ThreadId, fault: &str) {
        let queue = self.order(thread).and_then(|order| order.custom.take());
        self.drop_later(queue);
        let thread = describe(self.threads[thread].name.as_deref());
        let report = format!("the queue of {thread} {fault}; it now delivers in order of arrival");
        self.deferred.push(Deferred::Report(report));
    }
}
