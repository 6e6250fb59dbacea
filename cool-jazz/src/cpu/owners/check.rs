//! What debug builds assert at each unlock: nothing that is due has been left with nobody to see to it.

use sched_policies::Time;

use super::plan::GRACE;
use super::{ProcessorOwners, Scheduler};

impl ProcessorOwners {
    pub(crate) fn check(&self, scheduler: &mut Scheduler, clock: impl Fn() -> Time) {
        self.idle.check(scheduler);
        if !self.is_preemptive || self.idle.has_sleepers() {
            return;
        }
        for p in 0..scheduler.known_processors() {
            let (due, latest) = (self.table.processor(p).due(), scheduler.latest_interruption(p));
            assert!(
                due <= latest || (due != Time::NEVER && due <= clock() + GRACE),
                "processor {p} must be interrupted by {latest:?}, but the plan says {due:?}"
            );
        }
    }
}
