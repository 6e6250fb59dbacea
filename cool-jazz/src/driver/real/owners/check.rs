//! What debug builds assert at each unlock: nothing that is due has been left with nobody to see to it.

use sched_policies::Time;

use super::plan::GRACE;
use super::{ProcessorOwners, RealDriver, Scheduler};
use crate::platform;

impl ProcessorOwners {
    pub(crate) fn check(&self, scheduler: &mut Scheduler, driver: &RealDriver) {
        self.idle.check(scheduler);
        if driver.settings.signal.is_none() || self.idle.has_sleepers() {
            return;
        }
        for p in 0..scheduler.known_processors() {
            let (due, latest) = (driver.processor(p).due(), scheduler.latest_interruption(p));
            assert!(
                due <= latest || (due != Time::NEVER && due <= platform::now() + GRACE),
                "processor {p} must be interrupted by {latest:?}, but the plan says {due:?}"
            );
        }
    }
}
