//! Works out afresh what the scheduler's caches stand for. Debug builds compare the two at each unlock.

use sched_policies::Time;

use crate::scheduler::Scheduler;

/// A simulation can have thousands of processors.
const MAX_CHECKED: usize = 64;

impl Scheduler {
    /// Whether the policy is known to answer the same question in the same way until it is told more, and
    /// has been obeyed.
    pub(crate) fn can_be_checked(&self) -> bool {
        self.policy.is_repeatable() && !self.is_shut_down && !self.run_queue.has_passed_over
    }

    pub(crate) fn check_decisions(&self) {
        for (p, processor) in self.processors.iter().enumerate().take(MAX_CHECKED) {
            assert!(
                processor.checked_at_change != self.run_queue.changes || !self.is_outranked(p),
                "processor {p} has a thread that is outranked, and no change has been noted"
            );
            assert!(
                processor.declined_at_chance != self.run_queue.chances
                    || self.run_queue.count == 0
                    || processor.running.is_some()
                    || self.best_ready(p).is_none(),
                "processor {p} counts as declined, but the policy has a thread for it"
            );
        }
    }

    /// When `p` must be taken from its thread at the latest, by no cache and with no regard to slices.
    pub(crate) fn latest_interruption(&mut self, p: usize) -> Time {
        // One that has been told to yield at an await is about to do so by itself.
        if self.is_any_yielding() {
            return Time::NEVER;
        }
        if self.least_urgent(|this, p| this.is_outranked(p) && this.is_needed_from(p)) == Some(p) {
            return Time::ZERO;
        }
        match self.least_urgent(|_, _| true) == Some(p) {
            true => self.earliest_preemption(p, false),
            false => Time::NEVER,
        }
    }
}

#[cfg(all(test, debug_assertions))]
mod tests {
    use std::time::Duration;

    use crate::{Runtime, time};

    #[test]
    #[should_panic = "no change has been noted"]
    fn a_change_that_is_not_noted_is_found() {
        let simulation = Runtime::builder().simulate(0).unwrap();
        simulation.spawn(time::work(Duration::from_secs(1))).unwrap();
        simulation.run_until(Duration::ZERO).unwrap();
        let noted = simulation.shared.lock().run_queue.changes;
        simulation.task("urgent").priority(1).spawn(async {}).unwrap();
        let mut locked = simulation.shared.lock();
        locked.run_queue.changes = noted;
        locked.check_decisions();
    }
}
