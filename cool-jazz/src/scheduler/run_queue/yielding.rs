//! Whether a running thread has to yield.

use sched_policies::{Time, Why, host};

use super::RunQueue;
use crate::scheduler::threads::Threads;

/// A simulation can have thousands of processors.
const MAX_CHECKED: usize = 64;

impl RunQueue {
    #[inline(always)]
    pub(in crate::scheduler) fn reason_to_yield(
        &mut self,
        threads: &Threads,
        p: usize,
        now: Time,
    ) -> Option<Why> {
        match self.processors[p].is_up_to_date(self.changes, now) {
            true => None,
            false => self.reason_to_yield_slow(threads, p, now),
        }
    }

    /// The thread on `p` is at an await, where it yields if it has a reason.
    #[inline(always)]
    pub(in crate::scheduler) fn note_checkpoint(&mut self, p: usize, yield_reason: Option<Why>) {
        let processor = &mut self.processors[p];
        processor.steps += 1;
        // No other processor is interrupted while one is about to yield.
        self.resched.request_if(processor.yield_reason.is_some());
        (processor.yield_reason, processor.keeps_processor) = (yield_reason, false);
        processor.may_not_yield = false;
    }

    /// The thread on `p` has been told to yield, but only through a waker that is not its own.
    pub(in crate::scheduler) fn doubt_yield(&mut self, p: usize) {
        self.processors[p].may_not_yield = true;
        self.resched.request_in_full();
    }

    /// Whether some processor has to be taken from its thread even if no other wants it.
    #[inline]
    pub(in crate::scheduler) fn must_clear_a_processor(&mut self, threads: &Threads) -> bool {
        if self.may_have_misplaced {
            self.may_have_misplaced =
                (0..self.processors.len()).any(|p| self.is_misplaced(threads, p));
        }
        self.may_have_misplaced
            || self.processors[self.active..].iter().any(|p| p.running.is_some())
    }

    /// Whether the policy is known to answer the same question in the same way until it is told more,
    /// and has been obeyed.
    pub(in crate::scheduler) fn can_be_checked(&self) -> bool {
        self.policy.is_repeatable() && !self.is_changing_policy
    }

    /// Asserts that the cached answers are what the policy would say now.
    pub(in crate::scheduler) fn check(&self, threads: &Threads, now: Time) {
        for (p, processor) in self.processors.iter().enumerate().take(MAX_CHECKED) {
            assert!(
                processor.checked_at_change != self.changes || !self.is_outranked(threads, p, now),
                "processor {p} has a thread that is outranked, and no change has been noted"
            );
            assert!(
                processor.declined_at_chance != self.chances
                    || self.count == 0
                    || processor.running.is_some()
                    || self.best_ready(threads, p).is_none(),
                "processor {p} counts as declined, but the policy has a thread for it"
            );
        }
    }

    #[inline(never)]
    fn reason_to_yield_slow(&mut self, threads: &Threads, p: usize, now: Time) -> Option<Why> {
        if self.processors[p].checked_at_change != self.changes
            && self.is_outranked(threads, p, now)
        {
            return Some(Why::Preempted);
        }
        let processor = &mut self.processors[p];
        (processor.checked_at_change, processor.donor) = (self.changes, None);
        (now >= processor.slice_end && now >= self.contested_from(threads, p))
            .then_some(Why::SliceEnded)
    }

    /// When the thread on `p` has to yield to a ready one, because its slice is over.
    pub(super) fn contested_from(&self, threads: &Threads, p: usize) -> Time {
        let best = (self.count > 0).then(|| self.best_ready(threads, p)).flatten();
        best.map_or(Time::NEVER, |best| self.contested_by(threads, p, best))
    }

    /// The same, supposing that `rival` is ready.
    pub(in crate::scheduler) fn contested_by(
        &self,
        threads: &Threads,
        p: usize,
        rival: &host::Record,
    ) -> Time {
        let processor = &self.processors[p];
        let Some(running) = processor.running else { return Time::NEVER };
        match processor.is_slice_among_equals {
            true => self
                .policy
                .contests_from(rival, &threads[running].record)
                .max(processor.slice_end)
                .max(self.earliest_turn(p)),
            false => processor.slice_end,
        }
    }

    #[inline]
    pub(super) fn is_outranked(&self, threads: &Threads, p: usize, now: Time) -> bool {
        let processor = &self.processors[p];
        let Some(running) = processor.running else { return false };
        let preempts = |best| self.policy.preempts(best, &threads[running].record, now);
        p >= self.active
            || processor.donor.and_then(|it| threads.get(it)).is_some_and(|it| it.record.is_ready)
            || (self.may_have_misplaced && self.is_misplaced(threads, p))
            || (self.count > 0 && self.best_ready(threads, p).is_some_and(preempts))
    }

    /// Whether the thread on `p` may no longer be there.
    #[cold]
    pub(super) fn is_misplaced(&self, threads: &Threads, p: usize) -> bool {
        self.processors[p]
            .running
            .is_some_and(|id| threads[id].is_suspended || !threads.suits(id, p, self.active))
    }
}

#[cfg(all(test, debug_assertions))]
#[test]
#[should_panic = "no change has been noted"]
fn a_change_that_is_not_noted_is_found() {
    use sched_policies::{Profile, Urgency};

    let (mut run_queue, mut threads) = (RunQueue::new(None, 1, true), Threads::default());
    let [lax, urgent] = [(); 2].map(|()| threads.insert(None, Profile::DEFAULT));
    run_queue.enqueue(&mut threads, lax, Why::Woken, Time::ZERO);
    let _ = run_queue.pick(&mut threads, 0, false, Time::ZERO);
    threads[urgent].record.urgency = Urgency::level(1);
    run_queue.enter(&mut threads[urgent], Why::Woken, Time::ZERO);
    run_queue.check(&threads, Time::ZERO);
}
