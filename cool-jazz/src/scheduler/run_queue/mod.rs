//! Which threads are ready, which run where, and whether any has to yield.
//!
//! Asking the policy at every await would be too slow, so its answers are cached. Each is stamped
//! with a counter that grows whenever it may have gone stale. The counters are private, and every
//! method that changes what the policy sees moves them.

mod dispatch;
mod fast_mode;
mod plan;
mod policy;
mod processor;
mod yielding;

use std::time::Duration;

use cool_jazz_collections::pooled;
use sched_policies::{Policy, Refusal, ThreadId, Time, Why, host};

pub(super) use self::dispatch::Picked;
pub(super) use self::policy::GuardedPolicy;
pub(super) use self::processor::ProcessorState;
use super::resched::Resched;
use super::threads::{Tcb, TcbState, Threads};

/// What is left of the slice of a thread that was preempted after its end. The policy is told that it has ended.
const SLICE_OVER: u32 = u32::MAX;

pub(super) struct RunQueue {
    /// It holds the ready threads.
    policy: GuardedPolicy,
    count: u32,
    processors: pooled::Vec<ProcessorState>,
    /// How many processors may take threads. The others are being given up.
    active: usize,
    /// Grows whenever a running thread may have become outranked.
    changes: u64,
    /// Grows whenever the policy may have changed its mind about leaving a processor idle.
    chances: u64,
    resched: Resched,
    threads_with_affinity: usize,
    /// A running thread may have been suspended, or barred from its processor.
    may_have_misplaced: bool,
    /// A new policy has yet to be given some of the ready threads.
    is_changing_policy: bool,
    /// The policy is told of every run that takes time, so that a schedule does not depend on the fast paths.
    is_simulated: bool,
    /// It is zero unless taking turns has made handlers wait for each other's locks.
    pub(super) shortest_run: Duration,
    period: u32,
    /// How many have been ready since before this watch period began.
    stale: u32,
}

impl RunQueue {
    pub(super) fn new(
        policy: Option<Box<dyn Policy>>,
        processors: usize,
        is_simulated: bool,
    ) -> RunQueue {
        let mut run_queue = RunQueue {
            policy: GuardedPolicy::new(policy),
            count: 0,
            processors: pooled::Vec::new(),
            active: 0,
            changes: 0,
            chances: 0,
            resched: Resched::default(),
            threads_with_affinity: 0,
            may_have_misplaced: false,
            is_changing_policy: false,
            is_simulated,
            shortest_run: Duration::ZERO,
            period: 0,
            stale: 0,
        };
        run_queue.set_processors(processors);
        run_queue
    }

    /// For the questions that change nothing.
    #[inline(always)]
    pub(super) fn policy(&self) -> &GuardedPolicy {
        &self.policy
    }

    #[inline(always)]
    pub(super) fn resched(&self) -> &Resched {
        &self.resched
    }

    #[inline(always)]
    pub(super) fn resched_mut(&mut self) -> &mut Resched {
        &mut self.resched
    }

    #[inline(always)]
    pub(super) fn ready_count(&self) -> u32 {
        self.count
    }

    #[inline(always)]
    pub(super) fn changes(&self) -> u64 {
        self.changes
    }

    #[inline(always)]
    pub(super) fn active(&self) -> usize {
        self.active
    }

    /// All that there have ever been.
    #[inline(always)]
    pub(super) fn processors(&self) -> &[ProcessorState] {
        &self.processors
    }

    pub(super) fn running_threads(&self) -> impl Iterator<Item = ThreadId> {
        self.processors.iter().filter_map(|processor| processor.running)
    }

    #[inline(always)]
    pub(super) fn has_affinities(&self) -> bool {
        self.threads_with_affinity > 0
    }

    pub(super) fn set_processors(&mut self, count: usize) {
        let known = count.max(self.processors.len());
        self.processors.resize_with(known, ProcessorState::default);
        self.active = count;
        self.note_change();
    }

    /// Asks the policy whether the new thread `id` may start.
    #[inline]
    pub(super) fn admit(
        &mut self,
        threads: &Threads,
        (id, parent): (ThreadId, Option<ThreadId>),
        now: Time,
    ) -> Result<(), Refusal> {
        let spawn = host::spawn(parent.map(|parent| &threads[parent].record), self.active);
        let tcb = &threads[id];
        self.policy.admit(&tcb.record, &spawn, now)?;
        if tcb.record.affinity != 0 {
            self.threads_with_affinity += 1;
            self.resched.set_fast_mode(None);
        }
        Ok(())
    }

    /// A thread that was admitted has ended.
    #[inline]
    pub(super) fn exited(&mut self, tcb: &Tcb, now: Time) {
        self.threads_with_affinity -= usize::from(tcb.record.affinity != 0);
        self.policy.exited(&tcb.record, now);
    }

    /// Gives the thread `id` to the policy.
    #[inline(always)]
    pub(super) fn enqueue(&mut self, threads: &mut Threads, id: ThreadId, why: Why, now: Time) {
        self.enter(&mut threads[id], why, now);
        let running = self.fast_processor().and_then(|p| self.processors[p].running);
        self.note_arrival(&threads[id], running.map(|running| &threads[running]), now);
    }

    /// As [`RunQueue::enqueue`], for a thread that the `running` one has woken.
    #[inline(always)]
    pub(super) fn enqueue_beside(&mut self, tcb: &mut Tcb, running: &Tcb, now: Time) {
        self.enter(tcb, Why::Woken, now);
        self.note_arrival(tcb, Some(running), now);
    }

    /// Takes a ready thread from the policy without running it.
    pub(super) fn withdraw(&mut self, tcb: &mut Tcb, now: Time) {
        self.policy.remove(&tcb.record, now);
        self.leave(tcb, TcbState::Waiting);
        self.note_change();
    }

    /// The urgency, the weight or the profile of a thread has changed.
    #[inline]
    pub(super) fn rerank(&mut self, tcb: &Tcb, now: Time) {
        // Nothing is decided by the urgency of an idle thread until it is ready.
        if tcb.state != TcbState::Idle {
            self.note_change();
        }
        if tcb.record.is_ready {
            self.policy.changed(&tcb.record, now);
        }
    }

    pub(super) fn set_affinity(&mut self, tcb: &mut Tcb, affinity: u64, now: Time) {
        let old = std::mem::replace(&mut tcb.record.affinity, affinity);
        // A policy may keep its threads by affinity.
        if tcb.record.is_ready && affinity != old {
            self.policy.remove(&tcb.record, now);
            self.policy.enqueue(&tcb.record, Why::Changed, now);
        }
        self.threads_with_affinity += usize::from(affinity != 0);
        self.threads_with_affinity -= usize::from(old != 0);
        self.resched.request_immediate_wake();
        self.mark_misplaced();
    }

    /// A running thread has been suspended, or barred from its processor.
    pub(super) fn mark_misplaced(&mut self) {
        self.may_have_misplaced = true;
        self.note_change();
    }

    /// The `running` thread has its urgency from `donor`, which has been woken and goes first.
    pub(super) fn yield_to_donor(&mut self, running: &Tcb, donor: ThreadId) {
        self.processors[usize::from(running.processor)].donor = Some(donor);
        self.note_change();
    }

    /// The thread on `p` is being preempted, and is to go on before its equals afterwards.
    pub(super) fn prolong_slice(&mut self, p: usize, now: Time) {
        let processor = &mut self.processors[p];
        processor.slice_end = processor.slice_end.max(now + std::time::Duration::from_nanos(1));
    }

    pub(super) fn tell_policy(&mut self, note: &dyn std::any::Any, now: Time) {
        self.policy.told(note, now);
        self.note_change();
        self.resched.request_timer_check();
    }

    #[inline]
    pub(super) fn fire_alarm_if_due(&mut self, now: Time) {
        if self.policy.alarm() <= now {
            self.policy.fire_alarm(now);
            self.note_change();
        }
    }

    /// Puts the default in place of the policy, which it gives. Every thread has to be
    /// [handed over](RunQueue::hand_over) before the change is [ended](RunQueue::end_policy_change).
    pub(super) fn begin_policy_change(&mut self) -> GuardedPolicy {
        self.is_changing_policy = true;
        std::mem::replace(&mut self.policy, GuardedPolicy::new(None))
    }

    pub(super) fn hand_over(&mut self, tcb: &Tcb, now: Time) {
        if tcb.record.is_ready {
            self.policy.changed(&tcb.record, now);
            self.note_change();
        }
    }

    pub(super) fn end_policy_change(&mut self) {
        self.is_changing_policy = false;
        self.note_change();
    }

    pub(super) fn begin_watch_period(&mut self) {
        (self.period, self.stale) = (self.period.wrapping_add(1), self.count);
    }

    /// Whether a thread has been ready since before the watch period began.
    pub(super) fn has_stale_threads(&self) -> bool {
        self.stale > 0
    }

    #[inline(always)]
    fn enter(&mut self, tcb: &mut Tcb, why: Why, now: Time) {
        (tcb.state, tcb.record.is_ready, tcb.ready_since) = (TcbState::Ready, true, self.period);
        self.count += 1;
        let is_slice_over = why == Why::Preempted && tcb.slice_left == SLICE_OVER;
        let why = if is_slice_over { Why::SliceEnded } else { why };
        self.policy.enqueue(&tcb.record, why, now);
    }

    #[inline(always)]
    fn leave(&mut self, tcb: &mut Tcb, state: TcbState) {
        (tcb.state, tcb.record.is_ready) = (state, false);
        tcb.record.is_running = state == TcbState::Running;
        self.count -= 1;
        self.stale -= u32::from(tcb.ready_since != self.period);
    }

    #[inline]
    fn note_change(&mut self) {
        self.changes += 1;
        self.note_chance();
    }

    #[inline]
    fn note_chance(&mut self) {
        self.chances += 1;
        self.resched.request_in_full();
    }
}
