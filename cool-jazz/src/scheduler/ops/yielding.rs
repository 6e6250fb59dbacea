//! Whether a running thread has to yield.

use sched_policies::{ThreadId, Why, host};

use crate::scheduler::Scheduler;
use crate::scheduler::threads::Eligible;

impl Scheduler {
    /// Whether `id`, at an await, should let another thread run.
    #[inline(always)]
    pub(crate) fn checkpoint(&mut self, id: ThreadId, p: usize) -> bool {
        let mut yield_reason = self.reason_to_yield(p);
        let tcb = &self.threads[id];
        if (tcb.has_home | tcb.is_told_to_stop) && yield_reason.is_none() {
            yield_reason = match (tcb.must_stop(), tcb.has_home) {
                (true, _) => Some(Why::Preempted),
                (false, true) => self.reason_to_leave_home(id, p),
                (false, false) => None,
            };
        }
        let processor = &mut self.processors[p];
        processor.steps += 1;
        // No other processor is interrupted while one is about to yield.
        self.run_queue.needs_resched |= processor.yield_reason.is_some();
        (processor.yield_reason, processor.keeps_processor) = (yield_reason, false);
        yield_reason.is_some()
    }

    /// `id` is about to end its step and be woken, which is no offer of its processor to others.
    pub(crate) fn keep_processor(&mut self, id: ThreadId) {
        if let Some(p) = self.processor_of(id) {
            self.processors[p].keeps_processor = true;
        }
    }

    #[inline(always)]
    pub(super) fn reason_to_yield(&mut self, p: usize) -> Option<Why> {
        if self.processors[p].is_up_to_date(self.run_queue.changes, self.now) {
            None
        } else {
            self.reason_to_yield_slow(p)
        }
    }

    #[inline(never)]
    fn reason_to_yield_slow(&mut self, p: usize) -> Option<Why> {
        if self.processors[p].checked_at_change != self.run_queue.changes && self.is_outranked(p) {
            return Some(Why::Preempted);
        }
        let processor = &mut self.processors[p];
        (processor.checked_at_change, processor.donor) = (self.run_queue.changes, None);
        (self.now >= processor.slice_end && self.is_slice_contested(p)).then_some(Why::SliceEnded)
    }

    /// Whether the thread on `p` has to yield once its slice is over.
    pub(super) fn is_slice_contested(&self, p: usize) -> bool {
        let processor = &self.processors[p];
        let Some(running) = processor.running.filter(|_| self.run_queue.count > 0) else {
            return false;
        };
        let is_equal = |best: &host::Record| best.urgency == self.threads[running].record.urgency;
        self.best_ready(p).is_some_and(|best| !processor.is_slice_among_equals || is_equal(best))
    }

    #[inline]
    pub(super) fn is_outranked(&self, p: usize) -> bool {
        let Some(running) = self.processors[p].running else { return false };
        let preempts = |best| self.policy.preempts(best, &self.threads[running].record, self.now);
        p >= self.active
            || self.is_donor_waiting(p)
            || (self.may_have_misplaced && self.is_misplaced(p))
            || (self.run_queue.count > 0 && self.best_ready(p).is_some_and(preempts))
    }

    #[inline]
    pub(super) fn best_ready(&self, p: usize) -> Option<&host::Record> {
        let suits = |id| self.threads.suits(id, p, self.active, Eligible::All);
        let best = self.policy.peek(&self.offer(p, Eligible::All, &suits))?;
        Some(&self.threads.get(best)?.record).filter(|best| best.is_ready)
    }
}
