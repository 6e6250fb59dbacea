//! The plan in force: when each processor is due to be taken from its thread.

use cool_jazz_collections::pooled;
use sched_policies::Time;

use crate::scheduler::Scheduler;

#[derive(Default)]
pub(crate) struct Plan {
    dues: pooled::Vec<Time>,
    /// Some may be other than "never".
    has_any: bool,
}

impl Plan {
    pub(super) fn grow(&mut self, processors: usize) {
        let len = processors.max(self.dues.len());
        self.dues.resize(len, Time::NEVER);
    }

    #[inline]
    pub(crate) fn due(&self, p: usize) -> Time {
        self.dues[p]
    }

    #[inline]
    pub(super) fn has_any(&self) -> bool {
        self.has_any
    }

    /// Has the scheduler plan afresh, and passes on what it says of each processor.
    #[inline]
    pub(super) fn renew(
        &mut self,
        scheduler: &mut Scheduler,
        options: (bool, Option<usize>),
        mut publish: impl FnMut(usize, Time, Option<Time>),
    ) {
        self.has_any = false;
        scheduler.plan_interruptions(options, |p, due, since| {
            self.dues[p] = due;
            self.has_any |= due != Time::NEVER;
            publish(p, due, since);
        });
    }

    /// No processor is to be interrupted. It passes on those that were.
    pub(super) fn clear(
        &mut self,
        scheduler: &mut Scheduler,
        mut publish: impl FnMut(usize, Time, Option<Time>),
    ) {
        scheduler.invalidate_plan();
        self.has_any = false;
        for (p, due) in self.dues.iter_mut().enumerate().filter(|(_, due)| **due != Time::NEVER) {
            *due = Time::NEVER;
            publish(p, Time::NEVER, None);
        }
    }
}
