//! While one processor passes short messages about, its driver would come to the same conclusion at
//! every unlock. So the driver can declare a *calm*, during which that processor's own dispatches, and
//! wakes that preempt nobody, ask for no review.
//!
//! During a calm no timer is near, there is no listener, affinity or observer, only that processor's kernel
//! thread has locked the scheduler, and its thread is not outranked. Anything else ends it, as does
//! reading the time.

use sched_policies::Time;

use super::Scheduler;
use super::policy::Guarded;
use super::processor::Processor;
use super::ready::Ready;
use super::tcb::Tcb;

impl Ready {
    /// Notes that a thread has become ready, beside the one that runs on the calm processor.
    #[inline(always)]
    pub(super) fn note_arrival(
        &mut self,
        (ready, running): (&Tcb, Option<&Tcb>),
        policy: &Guarded,
        processors: &mut [Processor],
        now: Time,
    ) {
        let Some(p) = self.calm else { return self.note_change() };
        let preempts = match running {
            Some(running) => policy.preempts(&ready.record, &running.record, now),
            None => false,
        };
        if preempts || policy.alarm != Time::NEVER {
            return self.note_change();
        }
        self.changes += 1;
        self.chances += 1;
        processors[usize::from(p)].unchallenged = self.changes;
    }
}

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

    /// Counts a step, unless there is no calm or it is time to read the clock.
    #[inline(always)]
    pub(super) fn take_calm_step(&mut self) -> Option<()> {
        let processor = &mut self.processors[usize::from(self.ready.calm?)];
        (!processor.is_reading_due()).then(|| processor.steps += 1)
    }
}
