//! An envelope is the scheduler's record of one message, from its sending until it is finished.

use sched_policies::host::Place;
use sched_policies::{Constraint, ThreadId, Urgency};

use super::events::Decision;
use super::slab::{Id, Slab};
use super::threads::{Tcb, TcbState};
use super::{Deferred, InputId, Scheduler, Slot, TickerId, WaitId};
use crate::mailbox_rules::Undelivered;

pub(crate) type EnvelopeId = Id<Envelope>;

pub(crate) struct Envelope {
    pub(super) constraint: Constraint,
    pub(super) urgency: Urgency,
    /// Its order of arrival, which also tells it from a later envelope in the same slot.
    pub(super) serial: u64,
    pub(super) thread: ThreadId,
    pub(super) payload: Payload,
    /// The input in which it takes room. Ticks and end notices need none.
    pub(super) input: Option<InputId>,
    /// A pool's input in which it takes room too, while a worker has put it aside.
    pub(super) pool_input: Option<InputId>,
    /// The call that it is the request of, if that call names it in turn.
    pub(super) call: Option<WaitId>,
    pub(super) state: EnvelopeState,
    pub(super) is_barrier: bool,
    /// Its input drops messages to make room, and it is no barrier.
    pub(super) is_evictable: bool,
    pub(super) has_overtaken: bool,
    pub(super) is_demoted: bool,
    /// A selective receive has looked at it and not taken it.
    pub(super) is_passed: bool,
    pub(super) prev: Option<EnvelopeId>,
    pub(super) next: Option<EnvelopeId>,
    /// Its places in `MailboxExtras::peaks`, in its mailbox's order, among its input's evictable
    /// envelopes, and among the timers, for its release or its deadline.
    pub(super) peak: Option<Place>,
    pub(super) order: Option<Place>,
    pub(super) evictable: Option<Place>,
    pub(super) timer: Option<Place>,
}

#[derive(Clone, Copy)]
pub(super) enum Payload {
    /// The thread has the message, or there is none.
    None,
    Stored(Slot),
    /// A flush has the message.
    Flushing,
    /// The message is made on delivery.
    Tick(TickerId),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum EnvelopeState {
    /// In no list: new, on its way between two, or an end notice that is not yet due.
    Unlinked,
    Unreleased,
    Queued,
    Current,
    Saved,
    Released,
}

impl Envelope {
    /// Whether releasing it needs no more than freeing its slot.
    #[inline(always)]
    pub(super) fn needs_no_cleanup(&self) -> bool {
        self.timer.is_none() && !self.constraint.has_annotations()
    }

    /// An envelope is in no list or queue when it is released, so its links need no resetting.
    #[inline(always)]
    pub(super) fn reset(&mut self, thread: ThreadId, payload: Payload, input: Option<InputId>) {
        (self.thread, self.payload, self.state, self.input) =
            (thread, payload, EnvelopeState::Unlinked, input);
        (self.is_barrier, self.has_overtaken) = (false, false);
        (self.is_evictable, self.is_demoted) = (false, false);
        self.call = None;
        self.constraint.clear();
    }

    /// Makes it, as `id`, the last in the mailbox of `tcb`. It gives the one that was, which is yet to
    /// be [linked](Slab::link_behind).
    #[inline(always)]
    pub(super) fn append(
        &mut self,
        id: EnvelopeId,
        tcb: &mut Tcb,
        rank: (Urgency, u64),
    ) -> Option<EnvelopeId> {
        (self.urgency, self.serial) = rank;
        (self.state, self.prev, self.next) =
            (EnvelopeState::Queued, tcb.mailbox.tail.replace(id), None);
        tcb.record.queued += 1;
        if self.prev.is_none() {
            tcb.mailbox.head = Some(id);
        }
        self.prev
    }

    fn blank(thread: ThreadId) -> Envelope {
        Envelope {
            constraint: Constraint::NONE,
            urgency: Urgency::level(0),
            serial: 0,
            thread,
            payload: Payload::None,
            input: None,
            pool_input: None,
            call: None,
            state: EnvelopeState::Unlinked,
            is_barrier: false,
            is_evictable: false,
            has_overtaken: false,
            is_demoted: false,
            is_passed: false,
            prev: None,
            next: None,
            peak: None,
            order: None,
            evictable: None,
            timer: None,
        }
    }
}

impl Slab<Envelope> {
    /// Tells whether `id`, with `urgency`, outranks `prev`.
    #[inline(always)]
    pub(super) fn link_behind(
        &mut self,
        prev: Option<EnvelopeId>,
        id: EnvelopeId,
        urgency: Urgency,
    ) -> bool {
        prev.is_some_and(|prev| {
            let prev = &mut self[prev];
            prev.next = Some(id);
            urgency.outranks(prev.urgency)
        })
    }
}

impl Scheduler {
    /// An unlinked envelope with no constraint. It is filled in place, which is much quicker than a
    /// copy.
    #[inline(always)]
    pub(super) fn new_envelope(
        &mut self,
        thread: ThreadId,
        payload: Payload,
        input: Option<InputId>,
    ) -> EnvelopeId {
        let id = self.envelopes.reuse(|| Envelope::blank(thread));
        self.envelopes[id].reset(thread, payload, input);
        id
    }

    #[inline]
    pub(super) fn rank(&mut self, id: EnvelopeId) {
        let envelope = &mut self.envelopes[id];
        let thread = &self.threads[envelope.thread].record;
        envelope.urgency = match envelope.is_demoted {
            false => self.policy.rank(thread, &envelope.constraint),
            true => self.policy.rank(thread, &envelope.constraint.without_deadline()),
        };
    }

    /// Drops a message that will not be handled, and counts it.
    pub(super) fn discard(&mut self, id: EnvelopeId, why: Undelivered) {
        let Envelope { thread, input, pool_input, payload, .. } = self.envelopes[id];
        self.trace(thread, Some(id), Decision::Drop(why.text()));
        if let Some(input) = pool_input.or(input) {
            self.inputs[input].dropped += 1;
        }
        let mailbox = &self.threads[thread].mailbox;
        if let (Payload::Stored(slot), Some(hook)) = (payload, mailbox.hook()) {
            let message = self.stores.get(mailbox.store).take_boxed(slot);
            self.deferred.push(Deferred::Undelivered(hook, message, why));
            self.envelopes[id].payload = Payload::None;
        } else if let Payload::None = payload {
            self.examined(thread).dropped_for = Some(why);
        }
        self.remove_envelope(id);
    }

    /// Removes an envelope that is not the current one. The caller takes a saved one off its list.
    pub(super) fn remove_envelope(&mut self, id: EnvelopeId) {
        let Envelope { thread, state, payload, .. } = self.envelopes[id];
        match state {
            EnvelopeState::Queued => self.unlink(id),
            EnvelopeState::Unreleased => self.unlink_unreleased(thread, id),
            _ => {}
        }
        if let Payload::Stored(slot) = payload {
            let store = self.stores.get(self.threads[thread].mailbox.store);
            self.deferred.push(Deferred::Drop(store.take_boxed(slot)));
        }
        self.envelopes[id].payload = Payload::None;
        self.release_permit_of(id, state);
        self.release_envelope(id);
        if self.threads[thread].state != TcbState::Ended {
            self.update_urgency(thread);
            self.wake_receiver(thread);
        }
    }

    #[inline(always)]
    pub(super) fn release_envelope(&mut self, id: EnvelopeId) {
        let envelope = &mut self.envelopes[id];
        envelope.state = EnvelopeState::Released;
        let input = envelope.input;
        if !envelope.needs_no_cleanup() {
            self.clean_up_envelope(id);
        }
        if let Some(input) = input {
            self.unref_input(input);
        }
        self.envelopes.release(id);
    }

    #[inline(never)]
    fn clean_up_envelope(&mut self, id: EnvelopeId) {
        let envelope = &mut self.envelopes[id];
        if let Some(timer) = envelope.timer.take() {
            self.timers.remove(timer);
            self.run_queue.needs_resched = true;
        }
        if envelope.constraint.has_annotations() {
            let constraint = std::mem::replace(&mut envelope.constraint, Constraint::NONE);
            self.deferred.push(Deferred::DropConstraint(constraint));
        }
    }

    /// Asks the policy afresh for the urgency of `thread` and of all its messages.
    pub(super) fn rank_thread_again(&mut self, thread: ThreadId) {
        let tcb = &self.threads[thread];
        let list = |first| std::iter::successors(first, |&id: &EnvelopeId| self.envelopes[id].next);
        let unreleased = tcb.mailbox.extras.as_ref().and_then(|extras| extras.unreleased);
        let envelopes: Vec<_> = tcb
            .current_message
            .into_iter()
            .chain(list(tcb.mailbox.head))
            .chain(list(unreleased))
            .collect();
        envelopes.into_iter().for_each(|id| self.rank_again(id));
        // The timer of an unreleased envelope may cause a preemption now.
        self.run_queue.needs_resched = true;
        self.update_urgency(thread);
        self.rank_scopes_again(thread);
    }
}
