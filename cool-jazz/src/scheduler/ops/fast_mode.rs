use sched_policies::Time;

use crate::scheduler::Scheduler;
use crate::scheduler::fast_mode::FastMode;

impl Scheduler {
    /// The driver has provided for `p` until the time is next read. Somebody will look at the
    /// timers and at the threads that wait for it by `check_at`; without that, fast mode lasts
    /// until one waits.
    #[inline]
    pub(crate) fn enter_fast_mode(&mut self, p: usize, check_at: Option<Time>) {
        let processor = &self.processors[p];
        let is_plain = !(self.has_io_waiters() || self.has_affinities())
            && (!self.has_timers()
                || (check_at.is_some_and(|at| self.next_timer() > at)
                    && processor.has_short_steps()))
            && (!self.is_time_exact || self.is_exact_only_for_observers(p))
            && p < self.active
            && !self.is_shut_down
            && !self.policy.is_faulty()
            && self.policy.alarm == Time::NEVER
            && processor.is_up_to_date(self.run_queue.changes, self.now);
        let fast_mode = FastMode { processor: p as u8, may_wait: check_at.is_some() };
        self.run_queue.fast_mode = is_plain.then_some(fast_mode);
    }

    #[inline(always)]
    pub(crate) fn leave_fast_mode(&mut self) {
        self.run_queue.fast_mode = None;
    }

    /// Counts a step on the processor that is in fast mode, unless there is none or it is time to
    /// read the clock.
    #[inline(always)]
    pub(super) fn count_fast_step(&mut self) -> Option<usize> {
        let p = self.run_queue.fast_mode?.processor();
        let processor = &mut self.processors[p];
        (!processor.is_clock_read_due()).then(|| processor.steps += 1).map(|()| p)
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
        simulation.shared.lock().run_queue.fast_mode =
            Some(super::FastMode { processor: 0, may_wait: true });
    }

    #[test]
    fn a_new_thread_ends_it_only_if_it_has_an_affinity() {
        let simulation = Runtime::builder().simulate(0).unwrap();
        simulation.spawn(time::work(LONG)).unwrap();
        run_and_enter_fast_mode(&simulation);
        simulation.task("free").spawn(async {}).unwrap();
        assert!(simulation.shared.lock().run_queue.is_fast_mode_on(0));
        simulation.task("confined").affinity([1]).spawn(async {}).unwrap();
        assert!(simulation.shared.lock().run_queue.fast_mode.is_none());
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
        locked.plan_interruptions(true, |_, _, _| ());
        assert!(locked.is_plan_valid());
        locked.enter_fast_mode(1, None);
        assert!(locked.run_queue.fast_mode.is_none());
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
