//! How a message becomes an envelope, and what makes way for it in a full input.

use std::any::Any;

use sched_policies::{Constraint, ThreadId};

use crate::mailbox_rules::{Late, Overflow, Undelivered};
use crate::scheduler::Scheduler;
use crate::scheduler::envelope::{EnvelopeState, Payload};
use crate::scheduler::events::Decision;
use crate::scheduler::ids::{EnvelopeId, InputId};

/// The options of one send.
pub(crate) struct SendOptions {
    pub(crate) constraint: Constraint,
    pub(crate) is_barrier: bool,
    pub(crate) mode: SendMode,
    /// If not, the constraint is empty and need not be copied.
    pub(crate) has_options: bool,
}

/// How a message gets into its mailbox.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SendMode {
    Normal,
    /// It gets in even if there is no room, and is not dropped to make some.
    Forced,
    /// As `Forced`, and to the front. It is a barrier.
    Overtaking,
}

impl SendOptions {
    pub(crate) const NONE: SendOptions = SendOptions {
        constraint: Constraint::NONE,
        is_barrier: false,
        mode: SendMode::Normal,
        has_options: false,
    };
}

impl Scheduler {
    /// Completes a constraint on its way from `sender`, if that is a thread here, to `to`.
    #[inline]
    pub(crate) fn inherit(
        &self,
        constraint: &mut Constraint,
        sender: ThreadId,
        to: Option<ThreadId>,
    ) {
        if let Some(current) = self.threads[sender].active_envelope()
            && to != Some(sender)
        {
            constraint.inherit(&self.envelopes[current].constraint);
        }
    }

    /// Submits the `Option<M>` in `message` through the open input `id`, with a permit that the caller
    /// has acquired. The constraint is moved out of `options`. `None` if it was dropped on arrival.
    pub(crate) fn post(
        &mut self,
        id: InputId,
        message: &mut dyn Any,
        options: &mut SendOptions,
    ) -> Option<EnvelopeId> {
        let input = &mut self.inputs[id];
        let thread = input.thread.expect("an open input has a thread");
        input.count_envelope();
        let drops = input.drops() && options.mode == SendMode::Normal;
        if let Some(backlog) = input.backlog() {
            *backlog += options.constraint.cost().unwrap_or_default();
        }
        let mailbox = &self.threads[thread].mailbox;
        let ignores_constraints = mailbox.ignores_constraints;
        let slot = self.stores.get(mailbox.store).put(message);
        let envelope = self.new_envelope(thread, Payload::Stored(slot), Some(id));
        let new = &mut self.envelopes[envelope];
        new.is_barrier = options.is_barrier;
        new.is_evictable = drops && !options.is_barrier;
        if options.has_options {
            new.constraint.take_from(&mut options.constraint);
        }
        if ignores_constraints {
            self.envelopes[envelope].constraint.disregard();
        }
        self.trace(thread, Some(envelope), Decision::Send);
        match options.mode {
            SendMode::Overtaking => self.overtake(envelope),
            _ => self.submit(envelope),
        }
        if drops {
            self.evict_if_overfull(id, envelope);
        }
        self.envelopes
            .get(envelope)
            .filter(|it| it.state != EnvelopeState::Released)
            .map(|_| envelope)
    }

    /// Whether posting at `id` needs the time: for a release, or to tell whether it is late.
    #[inline]
    pub(crate) fn is_time_needed_to_post(&self, id: InputId, options: &SendOptions) -> bool {
        let minds_lateness = |thread| self.threads[thread].mailbox.late != Late::Keep;
        options.constraint.release().is_some() || self.inputs[id].thread.is_some_and(minds_lateness)
    }

    /// Counts a message that is dropped on its way in.
    pub(crate) fn count_lost(&mut self, id: InputId, why: Undelivered) {
        self.inputs[id].dropped += 1;
        if let Some(thread) = self.inputs[id].thread {
            self.trace(thread, None, Decision::Drop(why.text()));
        }
    }

    pub(super) fn add_evictable(&mut self, id: EnvelopeId) {
        let envelope = &mut self.envelopes[id];
        let Some(input) = envelope.input.map(|input| &mut self.inputs[input]) else { return };
        if envelope.is_evictable {
            let (class, key) = envelope.urgency.sort_key();
            let rank = match input.overflow {
                // Among equals the newest goes, as it would have been served last.
                Overflow::DropLeastUrgent => ((!class, !key), !envelope.serial),
                _ => ((0, 0), envelope.serial),
            };
            envelope.evictable = Some(input.extras().evictable.insert(rank, id));
        }
    }

    pub(super) fn remove_evictable(&mut self, id: EnvelopeId) {
        let envelope = &mut self.envelopes[id];
        if let (Some(place), Some(input)) = (envelope.evictable.take(), envelope.input) {
            self.inputs[input].extras().evictable.remove(place);
        }
    }

    /// Drops one envelope if `new` has overfilled the input: itself, if no other may go.
    #[inline(never)]
    fn evict_if_overfull(&mut self, id: InputId, new: EnvelopeId) {
        let input = &self.inputs[id];
        // It may have expired on arrival.
        let envelope = self.envelopes.get(new).filter(|it| it.state != EnvelopeState::Released);
        let own = envelope.filter(|it| !it.is_barrier).map(|_| new);
        if input.used > input.capacity
            && let Some(victim) = input.first_evictable().or(own)
        {
            self.discard(victim, Undelivered::Overflow);
        }
    }
}
