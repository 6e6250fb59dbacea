//! Whether a running thread has to give way.

use sched_policies::{ThreadId, Why, host};

use super::{Among, Scheduler};

impl Scheduler {
    /// Whether `id`, at an await, should let another thread run.
    #[inline(always)]
    pub(crate) fn checkpoint(&mut self, id: ThreadId, p: usize) -> bool {
        let mut verdict = self.reason_to_give_way(p);
        let tcb = &self.threads[id];
        if (tcb.has_home | tcb.is_told_to_stop) && verdict.is_none() {
            verdict = match (tcb.must_stop(), tcb.has_home) {
                (true, _) => Some(Why::Preempted),
                (false, true) => self.reason_to_leave_home(id, p),
                (false, false) => None,
            };
        }
        let processor = &mut self.processors[p];
        processor.steps += 1;
        // No other processor is interrupted while one is about to give way.
        self.ready.needs_review |= processor.verdict.is_some();
        (processor.verdict, processor.is_kept) = (verdict, false);
        verdict.is_some()
    }

    /// `id` is about to end its step and be woken, which is no offer of its processor to others.
    pub(crate) fn keep_processor(&mut self, id: ThreadId) {
        if let Some(p) = self.processor_of(id) {
            self.processors[p].is_kept = true;
        }
    }

    #[inline(always)]
    pub(super) fn reason_to_give_way(&mut self, p: usize) -> Option<Why> {
        if self.processors[p].is_settled(self.ready.changes, self.now) {
            None
        } else {
            self.judge(p)
        }
    }

    #[inline(never)]
    fn judge(&mut self, p: usize) -> Option<Why> {
        if self.processors[p].unchallenged != self.ready.changes && self.is_challenged(p) {
            return Some(Why::Preempted);
        }
        let processor = &mut self.processors[p];
        (processor.unchallenged, processor.donor) = (self.ready.changes, None);
        (self.now >= processor.slice_end && self.is_slice_contested(p)).then_some(Why::SliceEnded)
    }

    /// Whether the thread on `p` has to give way once its slice is over.
    pub(super) fn is_slice_contested(&self, p: usize) -> bool {
        let processor = &self.processors[p];
        let Some(running) = processor.running.filter(|_| self.ready.count > 0) else {
            return false;
        };
        let is_equal = |best: &host::Record| best.urgency == self.threads[running].record.urgency;
        self.best_ready(p).is_some_and(|best| !processor.is_slice_among_equals || is_equal(best))
    }

    #[inline]
    pub(super) fn is_challenged(&self, p: usize) -> bool {
        let Some(running) = self.processors[p].running else { return false };
        let preempts = |best| self.policy.preempts(best, &self.threads[running].record, self.now);
        p >= self.active
            || self.is_donor_waiting(p)
            || (self.may_have_misplaced && self.is_misplaced(p))
            || (self.ready.count > 0 && self.best_ready(p).is_some_and(preempts))
    }

    #[inline]
    pub(super) fn best_ready(&self, p: usize) -> Option<&host::Record> {
        let suits = |id| self.threads.suits(id, p, self.active, Among::All);
        let best = self.policy.peek(&self.offer(p, Among::All, &suits))?;
        Some(&self.threads.get(best)?.record).filter(|best| best.is_ready)
    }
}
