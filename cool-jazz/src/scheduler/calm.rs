//! While one processor passes short messages about, its driver would come to the same conclusion at
//! every unlock. So the driver can declare a *calm*, during which that processor's own dispatches, and
//! wakes that preempt nobody, ask for no review.
//!
//! During a calm no timer is near, there is no listener, affinity or observer, only that processor's kernel
//! thread has locked the scheduler, and its thread is not outranked. Anything else ends it, as does
//! reading the time.

use sched_policies::{ThreadId, Time};

use super::Scheduler;

impl Scheduler {
    /// The driver has provided for `p` until the time is next read, and somebody will look at the
    /// timers by `looks_at`.
    #[inline]
    pub(crate) fn begin_calm(&mut self, p: usize, looks_at: Time) {
        let processor = &self.processors[p];
        let is_plain = !(self.has_listeners() || self.has_affinities())
            && (!self.has_timers()
                || (self.next_timer() > looks_at && processor.has_short_steps()))
            && !(self.is_time_exact || self.is_shut_down || self.events.is_on())
            && !self.policy.is_faulty()
            && self.policy.alarm == Time::NEVER
            && processor.is_settled(self.ready.changes, self.now);
        self.ready.calm = is_plain.then_some(p as u8);
    }

    #[inline(always)]
    pub(crate) fn end_calm(&mut self) {
        self.ready.calm = None;
    }

    /// Counts the change, and returns true, if `id` has become ready without ending the calm.
    #[inline(always)]
    pub(super) fn keeps_calm(&mut self, id: ThreadId) -> bool {
        let Some(p) = self.ready.calm else { return false };
        let (processor, threads) = (&mut self.processors[usize::from(p)], &self.threads);
        if let Some(running) = processor.running
            && self.policy.preempts(&threads[id].record, &threads[running].record, self.now)
        {
            return false;
        }
        self.ready.changes += 1;
        self.ready.chances += 1;
        processor.unchallenged = self.ready.changes;
        self.policy.alarm == Time::NEVER
    }

    /// Counts a step, unless there is no calm or it is time to read the clock.
    #[inline(always)]
    pub(super) fn take_calm_step(&mut self) -> Option<()> {
        let processor = &mut self.processors[usize::from(self.ready.calm?)];
        (!processor.is_reading_due()).then(|| processor.steps += 1)
    }
}
