//! Threads that are held back because activations are short.
//!
//! Any step may tie its activation up, by blocking or being preempted. So the last spares start only
//! urgent threads. Others leave the policy as it picks them, and go back one at a time.

use sched_policies::{ThreadId, Urgency, Why};

use crate::scheduler::Scheduler;
use crate::scheduler::threads::TcbState;

/// Which of the threads that have no activation may be given one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Eligible {
    All,
    Above(Urgency),
    None,
}

impl Eligible {
    #[inline]
    fn admits(self, urgency: Urgency) -> bool {
        match self {
            Eligible::All => true,
            Eligible::Above(floor) => urgency.outranks(floor),
            Eligible::None => false,
        }
    }
}

impl Scheduler {
    #[inline]
    pub(crate) fn has_starved(&self) -> bool {
        !self.starved.is_empty()
    }

    #[inline]
    pub(super) fn is_eligible(&self, id: ThreadId, eligible: Eligible) -> bool {
        eligible == Eligible::All || {
            let tcb = &self.threads[id];
            tcb.activation_id.is_some() || eligible.admits(tcb.record.urgency)
        }
    }

    /// Gives the most urgent of them back to the policy, if it is `eligible`.
    #[cold]
    pub(crate) fn release_starved(&mut self, eligible: Eligible) {
        let Some((_, id)) = self.starved.peek() else { return };
        if eligible.admits(self.threads[id].record.urgency) {
            self.requeue_held(id);
        }
    }

    /// Holds back `id`, which has just been picked.
    #[cold]
    pub(super) fn starve(&mut self, id: ThreadId) {
        let (serial, tcb) = (self.next_serial(), &mut self.threads[id]);
        self.run_queue.vacate(tcb, false, Why::Yielded, self.now);
        let place = self.starved.insert((tcb.record.urgency.sort_key(), serial), id);
        (tcb.state, tcb.held_at) = (TcbState::Held, Some(place));
    }
}
