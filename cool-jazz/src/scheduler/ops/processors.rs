//! What the processors' side asks and tells, beyond dispatching and planning.

use sched_policies::{ThreadId, Time, Urgency};

use crate::scheduler::Scheduler;
use crate::scheduler::io_waiters::Tier;
use crate::scheduler::resched::WakeHints;
use crate::scheduler::threads::{Tcb, TcbState};

impl Scheduler {
    /// How many processors may take threads.
    #[inline]
    pub(crate) fn processors(&self) -> usize {
        self.run_queue.active()
    }

    /// How many there have ever been. Those past [`Scheduler::processors`] are being given up.
    #[inline]
    pub(crate) fn known_processors(&self) -> usize {
        self.run_queue.processors().len()
    }

    pub(crate) fn set_processors(&mut self, count: usize) {
        self.run_queue.set_processors(count);
    }

    #[inline]
    pub(crate) fn running(&self, p: usize) -> Option<ThreadId> {
        self.run_queue.processors()[p].running()
    }

    /// The processor that `id` is on.
    #[inline]
    pub(crate) fn processor_of(&self, id: ThreadId) -> Option<usize> {
        let tcb = &self.threads[id];
        (tcb.state == TcbState::Running).then_some(tcb.processor.into())
    }

    #[inline]
    pub(crate) fn steps(&self, p: usize) -> u64 {
        self.run_queue.processors()[p].steps()
    }

    #[inline]
    pub(crate) fn ready_count(&self) -> u32 {
        self.run_queue.ready_count()
    }

    /// A number that grows whenever a thread becomes ready or changes its urgency.
    #[inline]
    pub(crate) fn changes(&self) -> u64 {
        self.run_queue.changes()
    }

    #[inline]
    pub(crate) fn has_affinities(&self) -> bool {
        self.run_queue.has_affinities()
    }

    /// Whether `p` might find a thread, were it idle.
    #[inline]
    pub(crate) fn wants(&self, p: usize) -> bool {
        self.run_queue.wants(&self.threads, p)
    }

    /// The processors with no thread have found nothing to do.
    pub(crate) fn note_idle_processors(&mut self) {
        self.run_queue.note_idle_processors();
    }

    /// The id may be stale.
    pub(crate) fn urgency(&self, id: ThreadId) -> Option<Urgency> {
        Some(self.threads.get(id)?.record.urgency)
    }

    pub(crate) fn begin_watch_period(&mut self) {
        self.run_queue.begin_watch_period();
    }

    /// Whether a thread has been ready since before the watch period began.
    pub(crate) fn has_stale_threads(&self) -> bool {
        self.run_queue.has_stale_threads()
    }

    /// Whether a decision on `p` needs the time. Slices alone need it only roughly, so the shorter
    /// the steps, the rarer the readings. That keeps the clock off the path of short messages.
    #[inline(always)]
    pub(crate) fn wants_time(&self, p: usize) -> bool {
        self.run_queue.processors()[p].is_clock_read_due()
            || (self.has_timers() && self.run_queue.fast_processor().is_none())
    }

    /// Whether the step that has just ended on `p` may have been long enough for the policy to be told.
    #[inline(always)]
    pub(crate) fn wants_step_timed(&self, p: usize) -> bool {
        self.run_queue.processors()[p].is_clock_read_due()
    }

    /// Tells the time because [`Scheduler::wants_time`], and fires the timers that concern `p`.
    pub(crate) fn read_clock(&mut self, p: usize, now: Time) {
        self.now = now;
        self.run_queue.note_clock_read(p, now);
        // A simulation fires every timer itself, as soon as it is due.
        if !self.is_simulated {
            self.fire_timers_for(p);
        }
    }

    /// Whether processors may need waking or interrupting since [`Scheduler::clear_resched`].
    #[inline]
    pub(crate) fn needs_resched(&self) -> bool {
        self.run_queue.resched().is_requested()
    }

    #[inline]
    pub(crate) fn request_resched(&mut self) {
        self.run_queue.resched_mut().request();
    }

    #[inline]
    pub(crate) fn clear_resched(&mut self) {
        self.run_queue.resched_mut().clear();
    }

    /// Has it checked that some processor will notice the next timer.
    #[inline]
    pub(crate) fn request_timer_check(&mut self) {
        self.run_queue.resched_mut().request_timer_check();
    }

    pub(crate) fn request_immediate_wake(&mut self) {
        self.run_queue.resched_mut().request_immediate_wake();
    }

    pub(crate) fn is_wake_immediate(&self) -> bool {
        self.run_queue.resched().hints().is_wake_immediate
    }

    #[inline]
    pub(crate) fn take_wake_hints(&mut self) -> WakeHints {
        self.run_queue.resched_mut().take_hints()
    }

    /// The caller has provided for `p` until the time is next read. Somebody will look at the timers
    /// and at the threads that wait for it by `check_at`; without that, fast mode lasts until one waits.
    #[inline]
    pub(crate) fn enter_fast_mode(&mut self, p: usize, check_at: Option<Time>) {
        let is_allowed = !self.has_io_waiters()
            && (!self.has_timers()
                || (check_at.is_some_and(|at| self.next_timer() > at)
                    && self.run_queue.processors()[p].has_short_steps()))
            && (!self.is_time_exact
                || self.is_exact_only_for_observers(p)
                || self.is_exact_only_for_simulation())
            && !self.is_shut_down;
        self.run_queue.enter_fast_mode(p, is_allowed, check_at.is_some(), self.now);
    }

    /// Its clock stands still in fast mode.
    fn is_exact_only_for_simulation(&self) -> bool {
        !(self.run_queue.policy().is_timed() || self.events.is_on())
    }

    /// How many messages the thread on `p` has handled in a row.
    pub(crate) fn messages_in_batch(&self, p: usize) -> u32 {
        self.run_queue.processors()[p].messages_in_batch()
    }

    #[inline(always)]
    pub(crate) fn leave_fast_mode(&mut self) {
        self.run_queue.resched_mut().set_fast_mode(None);
    }

    /// `id`, in its step, is about to wait for a descriptor. Tells where that belongs.
    pub(crate) fn register_io_wait(&mut self, id: ThreadId, has_own_waker: bool) -> Tier {
        self.io_waiters.register(&mut self.threads[id], has_own_waker, self.run_queue.resched_mut())
    }

    /// `id` is about to queue for a descriptor, at the urgency that this gives. If it rises above
    /// that, it is woken to queue afresh, which only a wait with its own waker would do.
    pub(crate) fn rank_io_wait(&mut self, id: ThreadId, has_own_waker: bool) -> Urgency {
        let tcb = &self.threads[id];
        if has_own_waker {
            self.io_waiters.note_queued(tcb);
        }
        tcb.record.urgency
    }

    #[inline]
    pub(crate) fn has_io_waiters(&self) -> bool {
        !self.io_waiters.is_empty()
    }

    pub(crate) fn clear_unowned_waits_if(&mut self, has_no_descriptor: impl FnOnce() -> bool) {
        self.io_waiters.clear_unowned_waits_if(has_no_descriptor);
    }

    /// Whether `id` is more urgent than `other`, or would preempt it all the same. The ids may be stale.
    pub(crate) fn goes_before(&self, id: ThreadId, other: ThreadId) -> bool {
        self.threads.get(id).zip(self.threads.get(other)).is_some_and(|(tcb, other)| {
            tcb.record.urgency.outranks(other.record.urgency)
                || self.run_queue.policy().preempts(&tcb.record, &other.record, self.now)
        })
    }

    /// From when an event could end the slice of a running thread.
    pub(crate) fn io_contests_from(&self) -> Time {
        let waiters =
            [Tier::Plain, Tier::Urgent].map(|it| self.threads.get(self.io_waiters.first(it)?));
        let contests = |p: usize| {
            let is_rival = |tcb: &&Tcb| {
                tcb.state != TcbState::Running
                    && self.run_queue.processors()[p].is_slice_among_equals()
            };
            let rivals = waiters.into_iter().flatten().filter(is_rival);
            rivals.map(|tcb| self.run_queue.contested_by(&self.threads, p, &tcb.record)).min()
        };
        (0..self.known_processors()).filter_map(contests).min().unwrap_or(Time::NEVER)
    }

    /// Whether an event in `tier` could have a running thread preempted.
    #[inline]
    pub(crate) fn could_preempt(&self, tier: Tier) -> bool {
        let Some(waiter) = self.io_waiters.first(tier).and_then(|id| self.threads.get(id)) else {
            return false;
        };
        self.run_queue.running_threads().filter(|&it| it != waiter.record.id).any(|running| {
            self.run_queue.policy().preempts(
                &waiter.record,
                &self.threads[running].record,
                self.now,
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures::future::select;
    use sched_policies::Why;

    use crate::sync::oneshot;
    use crate::{Runtime, Simulation, time};

    const LONG: Duration = Duration::from_secs(1);

    fn run_and_enter_fast_mode(simulation: &Simulation) {
        simulation.run_until(Duration::ZERO).unwrap();
        simulation.shared.lock().run_queue.resched_mut().set_fast_mode(Some(
            crate::scheduler::resched::FastMode { processor: 0, may_wait: true },
        ));
    }

    #[test]
    fn a_new_thread_ends_it_only_if_it_has_an_affinity() {
        let simulation = Runtime::builder().simulate(0).unwrap();
        simulation.spawn(time::work(LONG)).unwrap();
        run_and_enter_fast_mode(&simulation);
        simulation.task("free").spawn(async {}).unwrap();
        assert!(simulation.shared.lock().run_queue.fast_processor() == Some(0));
        simulation.task("confined").affinity([1]).spawn(async {}).unwrap();
        assert!(simulation.shared.lock().run_queue.fast_processor().is_none());
    }

    #[test]
    fn a_retired_processor_needs_no_plan_and_has_no_fast_mode() {
        let simulation = Runtime::builder().processors(2).simulate(0).unwrap();
        for _ in 0..2 {
            simulation.spawn(time::work(LONG)).unwrap();
        }
        simulation.run_until(Duration::ZERO).unwrap();
        simulation.set_processors(1).unwrap();
        assert!(simulation.shared.lock().must_clear_a_processor());
        simulation.run_until(Duration::ZERO).unwrap();
        let mut locked = simulation.shared.lock();
        assert!(!locked.must_clear_a_processor());
        locked.plan_interruptions((true, None), |_, _, _| ());
        assert!(locked.is_plan_valid());
        locked.enter_fast_mode(1, None);
        assert!(locked.run_queue.fast_processor().is_none());
    }

    #[test]
    fn a_donee_yields_to_its_donor_when_that_is_woken() {
        let simulation = Runtime::builder().simulate(0).unwrap();
        let (donee, (wake, woken)) = (simulation.spawn(time::work(LONG)), oneshot::channel());
        simulation.task("donor").priority(1).spawn(select(donee.unwrap(), woken)).unwrap();
        run_and_enter_fast_mode(&simulation);
        wake.send(()).unwrap();
        assert_eq!(simulation.shared.lock().reason_to_yield(0), Some(Why::Preempted));
    }
}
