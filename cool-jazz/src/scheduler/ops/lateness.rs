//! What becomes of an envelope whose deadline has passed.

use sched_policies::Time;

use crate::mailbox_rules::{Late, Undelivered};
use crate::scheduler::Scheduler;
use crate::scheduler::envelope::{Envelope, EnvelopeState};
use crate::scheduler::events::Decision;
use crate::scheduler::ids::EnvelopeId;
use crate::scheduler::timers::TimerKind;

impl Envelope {
    fn may_expire(&self) -> bool {
        !self.is_barrier && self.input.is_some()
    }
}

impl Scheduler {
    /// Sets a timer for the first instant at which the envelope is late, if its thread cares.
    pub(super) fn watch_deadline(&mut self, id: EnvelopeId) {
        let envelope = &self.envelopes[id];
        let cares = match self.threads[envelope.thread].mailbox.late {
            Late::Keep => false,
            Late::Demote => !envelope.is_demoted,
            Late::Expire => envelope.may_expire(),
            Late::Terminate => true,
        };
        if cares && let Some(deadline) = envelope.constraint.deadline() {
            let late = Time::from_nanos(deadline.as_nanos() + 1);
            self.envelopes[id].timer = Some(self.set_timer(late, TimerKind::Late(id)));
        }
    }

    /// Applies the lateness rule at once to an envelope that has joined its mailbox late.
    #[inline]
    pub(super) fn act_if_late(&mut self, id: EnvelopeId) {
        let envelope = &mut self.envelopes[id];
        let is_late = envelope.constraint.deadline().is_some_and(|due| due < self.now);
        if let Some(timer) = envelope.timer.take_if(|_| is_late) {
            self.cancel_timer(timer);
            self.become_late(id);
        }
    }

    /// The timer set by [`Scheduler::watch_deadline`] has fired.
    pub(super) fn become_late(&mut self, id: EnvelopeId) {
        let Envelope { thread, state, .. } = self.envelopes[id];
        match (self.threads[thread].mailbox.late, state) {
            (Late::Expire | Late::Terminate, EnvelopeState::Queued)
                if self.envelopes[id].may_expire() =>
            {
                self.discard(id, Undelivered::Expired);
            }
            (Late::Terminate, EnvelopeState::Current) => {
                self.trace(thread, Some(id), Decision::Miss);
                self.terminate(thread);
            }
            (Late::Demote, _) => {
                self.envelopes[id].is_demoted = true;
                self.rank_again(id);
                self.update_urgency(thread);
            }
            _ => {}
        }
    }
}
