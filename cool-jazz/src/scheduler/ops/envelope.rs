use sched_policies::{Constraint, ThreadId};

use crate::mailbox_rules::Undelivered;
use crate::scheduler::Scheduler;
use crate::scheduler::deferred::Deferred;
use crate::scheduler::envelope::{Envelope, EnvelopeState, Payload};
use crate::scheduler::events::Decision;
use crate::scheduler::ids::{EnvelopeId, InputId};
use crate::scheduler::threads::TcbState;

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
            false => self.run_queue.policy().rank(thread, &envelope.constraint),
            true => self.run_queue.policy().rank(thread, &envelope.constraint.without_deadline()),
        };
        if let Some(timer) = envelope.timer {
            self.timers.rerank(timer, envelope.urgency.sort_key(), self.run_queue.resched_mut());
        }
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
            self.timers.remove(timer, self.run_queue.resched_mut());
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
        self.update_urgency(thread);
        self.rank_scopes_again(thread);
    }
}
