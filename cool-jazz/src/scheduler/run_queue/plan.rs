//! Taking a processor from a thread in the middle of a step: when, and from whom.

use std::cmp::Reverse;
use std::time::Duration;

use sched_policies::{ThreadId, Time, Why};

use super::RunQueue;
use super::processor::ProcessorState;
use crate::scheduler::threads::Threads;

const SHORTEST_RUN: Duration = Duration::from_millis(2);

impl RunQueue {
    /// The processor whose thread is outranked and has to be interrupted now.
    #[inline]
    pub(in crate::scheduler) fn outranked(
        &mut self,
        threads: &Threads,
        now: Time,
    ) -> Option<usize> {
        let is_checked = |p: &ProcessorState| p.checked_at_change == self.changes;
        if self.processors.iter().all(is_checked) || self.is_any_yielding() {
            return None;
        }
        self.least_urgent(threads, now, |this, p| {
            this.reason_to_yield(threads, p, now) == Some(Why::Preempted)
                && this.is_needed_from(threads, p)
        })
    }

    /// As [`RunQueue::outranked`], by no cache.
    pub(in crate::scheduler) fn outranked_afresh(
        &mut self,
        threads: &Threads,
        now: Time,
    ) -> Option<usize> {
        self.least_urgent(threads, now, |this, p| {
            this.is_outranked(threads, p, now) && this.is_needed_from(threads, p)
        })
    }

    /// When `p` is to be interrupted for the end of its slice, if work waits from `waits_from` on.
    #[inline]
    pub(in crate::scheduler) fn planned_slice_end(
        &self,
        threads: &Threads,
        p: usize,
        waits_from: Time,
    ) -> Time {
        let processor = &self.processors[p];
        // Among short steps it is cheaper to assume a contest than to keep asking.
        let is_any_contest = !processor.is_slice_among_equals || processor.has_short_steps();
        let end =
            if is_any_contest { processor.slice_end } else { self.contested_from(threads, p) };
        end.max(waits_from)
    }

    /// Of the processors whose threads have the lowest urgency, the one whose slice ends first.
    pub(in crate::scheduler) fn next_to_yield(&self, threads: &Threads) -> Option<usize> {
        let key = |p: usize| {
            let processor = &self.processors[p];
            let tcb = processor.running.map(|id| &threads[id]).filter(|tcb| tcb.is_preemptible)?;
            Some((Reverse(tcb.record.urgency.sort_key()), processor.slice_end, p))
        };
        (0..self.processors.len()).filter_map(key).min().map(|(.., p)| p)
    }

    /// When the thread on `p` must next yield for the end of its slice.
    pub(in crate::scheduler) fn contested_slice_end(&self, threads: &Threads, p: usize) -> Time {
        if self.can_interrupt(threads, p) { self.contested_from(threads, p) } else { Time::NEVER }
    }

    /// Until when the thread on `p` may go on, though a ready thread preempts it, which may be its `own` doing. One that is
    /// no more urgent can wait a little, so that a producer and its consumer do not preempt each other for each item.
    pub(in crate::scheduler) fn spared_until(
        &self,
        threads: &Threads,
        p: usize,
        is_own: bool,
    ) -> Time {
        let processor = &self.processors[p];
        let pair = processor.running.zip(self.best_ready(threads, p));
        let is_equal = pair
            .is_some_and(|(running, best)| !best.urgency.outranks(threads[running].record.urgency));
        let has_other_cause =
            processor.donor.is_some() || p >= self.active || self.is_misplaced(threads, p);
        match is_equal && processor.is_slice_among_equals && !has_other_cause {
            true if is_own => self.earliest_turn(p).max(processor.since + SHORTEST_RUN),
            true => self.earliest_turn(p),
            false => Time::ZERO,
        }
    }

    /// When the thread on `p` may first be interrupted for one that is no more urgent.
    #[inline]
    pub(in crate::scheduler) fn earliest_turn(&self, p: usize) -> Time {
        let processor = &self.processors[p];
        match processor.is_slice_among_equals && !self.shortest_run.is_zero() {
            true => processor.since + self.shortest_run,
            false => Time::ZERO,
        }
    }

    /// Notes when `p` is to be interrupted. It gives since when its thread has had it, unless its steps
    /// are short.
    #[inline]
    pub(in crate::scheduler) fn plan(&mut self, p: usize, due: Time) -> Option<Time> {
        let processor = &mut self.processors[p];
        processor.planned = due;
        (!processor.has_short_steps()).then_some(processor.since)
    }

    /// The last plan is no longer in force.
    pub(in crate::scheduler) fn invalidate_plan(&mut self) {
        self.processors.iter_mut().for_each(|processor| processor.planned = Time::ZERO);
    }

    /// Whether a plan made a few short steps ago will still do. It was for a slice that has since
    /// been replaced by a later one, so at worst one slice ends a little early.
    #[inline]
    pub(in crate::scheduler) fn is_plan_valid(&self, next_timer: Time, now: Time) -> bool {
        let is_covered = |p: &ProcessorState| {
            let is_checked = p.checked_at_change == self.changes
                || (p.yield_reason.is_some() && !p.may_not_yield);
            let is_for_no_timer = p.planned < next_timer || next_timer == Time::NEVER;
            is_checked && is_for_no_timer && now < p.planned && p.planned <= p.slice_end
        };
        let is_retired = |p: &ProcessorState| p.running.is_none() && p.planned == Time::NEVER;
        let (active, beyond) = self.processors.split_at(self.active);
        active.iter().all(is_covered) && beyond.iter().all(is_retired)
    }

    #[inline]
    pub(in crate::scheduler) fn can_interrupt(&self, threads: &Threads, p: usize) -> bool {
        self.processors[p].running.is_some_and(|id| threads[id].is_preemptible)
    }

    /// One that has been told to yield at an await is about to do so by itself.
    #[inline]
    pub(in crate::scheduler) fn is_any_yielding(&self) -> bool {
        self.processors.iter().any(ProcessorState::is_yielding)
    }

    /// Of the processors that can be interrupted and pass `test`, the one whose thread the policy
    /// would have the others preempt.
    pub(in crate::scheduler) fn least_urgent(
        &mut self,
        threads: &Threads,
        now: Time,
        mut test: impl FnMut(&mut Self, usize) -> bool,
    ) -> Option<usize> {
        let mut least_urgent: Option<(usize, ThreadId)> = None;
        for p in 0..self.processors.len() {
            let Some(id) = self.processors[p].running else { continue };
            if !self.can_interrupt(threads, p) || !test(self, p) {
                continue;
            }
            let record = |id: ThreadId| &threads[id].record;
            let is_less_urgent = |(_, other)| self.policy.preempts(record(other), record(id), now);
            if p >= self.active || least_urgent.is_none_or(is_less_urgent) {
                least_urgent = Some((p, id));
            }
        }
        least_urgent.map(|(p, _)| p)
    }

    /// Whether only taking `p` will do, given that its thread is outranked.
    fn is_needed_from(&self, threads: &Threads, p: usize) -> bool {
        p >= self.active || self.is_misplaced(threads, p) || !self.has_idle_alternative(threads, p)
    }

    /// Whether an idle processor may take the thread that outranks the one on `p`.
    fn has_idle_alternative(&self, threads: &Threads, p: usize) -> bool {
        let Some(preemptor) = self.best_ready(threads, p) else { return false };
        let suits = |q| threads.suits(preemptor.id, q, self.active);
        (0..self.active)
            .any(|q| self.processors[q].running.is_none() && suits(q) && self.wants(threads, q))
    }
}
