//! An envelope is the scheduler's record of one message, from its sending until it is finished.

use cool_jazz_collections::{Place, Slab};
use sched_policies::{Constraint, ThreadId, Urgency};

use super::ids::{EnvelopeId, InputId, Slot, TickerId, WaitId, kind};
use super::threads::Tcb;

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
    /// be [linked](link_behind).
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

    pub(super) fn blank(thread: ThreadId) -> Envelope {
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

/// Tells whether `id`, with `urgency`, outranks `prev`.
#[inline(always)]
pub(super) fn link_behind(
    envelopes: &mut Slab<kind::Envelope, Envelope>,
    prev: Option<EnvelopeId>,
    id: EnvelopeId,
    urgency: Urgency,
) -> bool {
    prev.is_some_and(|prev| {
        let prev = &mut envelopes[prev];
        prev.next = Some(id);
        urgency.outranks(prev.urgency)
    })
}
