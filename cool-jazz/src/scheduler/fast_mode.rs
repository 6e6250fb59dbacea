//! While one processor passes short messages about, its driver would come to the same conclusion at
//! every unlock. So the driver can enter *fast mode*, in which that processor's own dispatches, and
//! wakes that preempt nobody, request no reschedule.
//!
//! In fast mode no timer is near, there is no I/O waiter or affinity, only that processor's kernel
//! thread has locked the scheduler, and its thread is not outranked. Anything else ends it, as does
//! reading the time.

use sched_policies::Time;

use super::policy::GuardedPolicy;
use super::processor::ProcessorState;
use super::run_queue::RunQueue;
use super::threads::Tcb;

#[derive(Clone, Copy)]
pub(super) struct FastMode {
    pub(super) processor: u8,
    /// The driver has provided for threads that wait for the processor.
    pub(super) may_wait: bool,
}

impl FastMode {
    #[inline(always)]
    pub(super) fn processor(self) -> usize {
        self.processor.into()
    }
}

impl RunQueue {
    #[inline(always)]
    pub(super) fn is_fast_mode_on(&self, p: usize) -> bool {
        self.fast_mode.is_some_and(|fast_mode| fast_mode.processor() == p)
    }

    /// Notes that a thread has become ready, beside the one on the processor that is in fast mode.
    #[inline(always)]
    pub(super) fn note_arrival(
        &mut self,
        (ready, running): (&Tcb, Option<&Tcb>),
        policy: &GuardedPolicy,
        processors: &mut [ProcessorState],
        now: Time,
    ) {
        let Some(fast_mode) = self.fast_mode else { return self.note_change() };
        let needs_resched = match running {
            Some(_) if !fast_mode.may_wait => true,
            Some(running) => policy.preempts(&ready.record, &running.record, now),
            None => false,
        };
        if needs_resched || policy.alarm != Time::NEVER {
            return self.note_change();
        }
        self.changes += 1;
        self.chances += 1;
        processors[fast_mode.processor()].checked_at_change = self.changes;
    }
}
