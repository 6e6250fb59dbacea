//! The run queue's part in [fast mode](FastMode) and in the fast paths.
//!
//! In fast mode no timer is near, there is no I/O waiter or affinity, only that processor's kernel
//! thread has locked the scheduler, and its thread is not outranked. Anything else ends it, as does
//! reading the time.

use sched_policies::{Time, host};

use super::RunQueue;
use super::processor::{BATCH_SIZE, ProcessorState};
use crate::scheduler::resched::FastMode;
use crate::scheduler::threads::{Tcb, Threads};

impl RunQueue {
    /// Enters it on `p` if that `is_allowed` and the run queue has nothing against it.
    #[inline]
    pub(in crate::scheduler) fn enter_fast_mode(
        &mut self,
        p: usize,
        is_allowed: bool,
        may_wait: bool,
        now: Time,
    ) {
        let is_plain = is_allowed
            && !self.has_affinities()
            && p < self.active
            && !self.policy.is_faulty()
            && self.policy.alarm() == Time::NEVER
            && self.processors[p].is_up_to_date(self.changes, now);
        self.resched.set_fast_mode(is_plain.then_some(FastMode { processor: p as u16, may_wait }));
    }

    pub(in crate::scheduler) fn note_clock_read(&mut self, p: usize, now: Time) {
        if self.processors[p].note_clock_read(now) {
            // Among short steps the reschedule is what enters fast mode again.
            self.resched.request_if(self.processors[p].has_short_steps());
            self.resched.set_fast_mode(None);
        }
    }

    /// The processor that is in fast mode.
    #[inline(always)]
    pub(in crate::scheduler) fn fast_processor(&self) -> Option<usize> {
        self.resched.fast_mode().map(|fast_mode| fast_mode.processor.into())
    }

    /// Counts a step on that processor, unless there is none or it is time to read the clock.
    #[inline(always)]
    pub(in crate::scheduler) fn count_fast_step(&mut self) -> Option<usize> {
        let p = self.fast_processor()?;
        let processor = &mut self.processors[p];
        (!processor.is_clock_read_due()).then(|| processor.steps += 1).map(|()| p)
    }

    /// As [`RunQueue::count_fast_step`], for the next message of a batch that is not yet over.
    #[inline(always)]
    pub(in crate::scheduler) fn count_fast_message(&mut self) -> Option<()> {
        let p = self.fast_processor()?;
        let processor = &mut self.processors[p];
        let may = !processor.is_clock_read_due() && processor.messages_in_batch < BATCH_SIZE;
        may.then(|| {
            processor.steps += 1;
            processor.messages_in_batch += 1;
        })
    }

    /// [Vacates](RunQueue::vacate) `p` for a thread that is no longer ready, or else returns false.
    #[inline(always)]
    pub(in crate::scheduler) fn vacate_fast(&mut self, p: usize, now: Time) -> bool {
        let is_on = self.fast_processor() == Some(p);
        let processor = &mut self.processors[p];
        let may = is_on
            && !processor.is_clock_read_due()
            && !processor.has_run_long(now, self.is_simulated);
        if may {
            (processor.running, processor.reason) = (None, "vacated");
            self.chances += 1;
        }
        may
    }

    /// [Picks](RunQueue::pick) for `p`. After `None` a thread may be on it all the same.
    #[inline(always)]
    pub(in crate::scheduler) fn pick_fast<'t>(
        &mut self,
        threads: &'t mut Threads,
        p: usize,
        now: Time,
    ) -> Option<(&'t mut Tcb, &mut ProcessorState)> {
        if self.count == 0 || self.resched.fast_mode().is_none() {
            return None;
        }
        let pick = self.policy.pick(&host::offer(p, self.active, None), now)?;
        let Some(tcb) = threads.get_mut(pick.thread).filter(|tcb| tcb.record.is_ready) else {
            self.policy.record_fault("picked a thread that is not ready");
            return None;
        };
        let has_alarm = self.policy.alarm() != Time::NEVER;
        let processor = self.assign(p, tcb, pick, now);
        (!has_alarm).then_some((tcb, processor))
    }

    /// A thread has become `ready`, beside the one on the processor that is in fast mode.
    #[inline(always)]
    pub(super) fn note_arrival(&mut self, ready: &Tcb, running: Option<&Tcb>, now: Time) {
        let Some(fast_mode) = self.resched.fast_mode() else { return self.note_change() };
        let needs_resched = match running {
            Some(_) if !fast_mode.may_wait => true,
            Some(running) => self.policy.preempts(&ready.record, &running.record, now),
            None => false,
        };
        if needs_resched || self.policy.alarm() != Time::NEVER {
            return self.note_change();
        }
        self.changes += 1;
        self.chances += 1;
        self.processors[usize::from(fast_mode.processor)].checked_at_change = self.changes;
    }
}
