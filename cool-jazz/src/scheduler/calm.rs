//! While one processor passes short messages about, its driver would come to the same conclusion at
//! every unlock. So the driver can declare a *calm*, during which that processor's own dispatches, and
//! wakes that preempt nobody, ask for no review.
//!
//! During a calm no timer is near, there is no listener or affinity, only that processor's kernel
//! thread has locked the scheduler, and its thread is not outranked. Anything else ends it, as does
//! reading the time.

use sched_policies::Time;

use super::Scheduler;
use super::policy::Guarded;
use super::processor::Processor;
use super::ready::Ready;
use super::threads::Tcb;

#[derive(Clone, Copy)]
pub(super) struct Calm {
    processor: u8,
    /// The driver has provided for threads that wait for the processor.
    pub(super) may_wait: bool,
}

impl Calm {
    #[inline(always)]
    pub(super) fn processor(self) -> usize {
        self.processor.into()
    }
}

impl Ready {
    #[inline(always)]
    pub(super) fn is_calm_on(&self, p: usize) -> bool {
        self.calm.is_some_and(|calm| calm.processor() == p)
    }

    /// Notes that a thread has become ready, beside the one that runs on the calm processor.
    #[inline(always)]
    pub(super) fn note_arrival(
        &mut self,
        (ready, running): (&Tcb, Option<&Tcb>),
        policy: &Guarded,
        processors: &mut [Processor],
        now: Time,
    ) {
        let Some(calm) = self.calm else { return self.note_change() };
        let needs_review = match running {
            Some(_) if !calm.may_wait => true,
            Some(running) => policy.preempts(&ready.record, &running.record, now),
            None => false,
        };
        if needs_review || policy.alarm != Time::NEVER {
            return self.note_change();
        }
        self.changes += 1;
        self.chances += 1;
        processors[calm.processor()].unchallenged = self.changes;
    }
}

impl Scheduler {
    /// The driver has provided for `p` until the time is next read. Somebody will look at the timers
    /// and at the threads that wait for it by `looks_at`; without that, the calm lasts until one waits.
    #[inline]
    pub(crate) fn begin_calm(&mut self, p: usize, looks_at: Option<Time>) {
        let processor = &self.processors[p];
        let is_plain = !(self.has_listeners() || self.has_affinities())
            && (!self.has_timers()
                || (looks_at.is_some_and(|at| self.next_timer() > at)
                    && processor.has_short_steps()))
            && (!self.is_time_exact || self.is_exact_only_for_observers(p))
            && p < self.active
            && !self.is_shut_down
            && !self.policy.is_faulty()
            && self.policy.alarm == Time::NEVER
            && processor.is_settled(self.ready.changes, self.now);
        let calm = Calm { processor: p as u8, may_wait: looks_at.is_some() };
        self.ready.calm = is_plain.then_some(calm);
    }

    #[inline(always)]
    pub(crate) fn end_calm(&mut self) {
        self.ready.calm = None;
    }

    /// Counts a step on the calm processor, unless there is no calm or it is time to read the clock.
    #[inline(always)]
    pub(super) fn take_calm_step(&mut self) -> Option<usize> {
        let p = self.ready.calm?.processor();
        let processor = &mut self.processors[p];
        (!processor.is_reading_due()).then(|| processor.steps += 1).map(|()| p)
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

    fn settle_and_begin_calm(simulation: &Simulation) {
        simulation.run_until(Duration::ZERO).unwrap();
        simulation.shared.lock().ready.calm = Some(super::Calm { processor: 0, may_wait: true });
    }

    #[test]
    fn a_new_thread_ends_it_only_if_it_has_an_affinity() {
        let simulation = Runtime::builder().simulate(0).unwrap();
        simulation.spawn(time::work(LONG)).unwrap();
        settle_and_begin_calm(&simulation);
        simulation.task("free").spawn(async {}).unwrap();
        assert!(simulation.shared.lock().ready.is_calm_on(0));
        simulation.task("confined").affinity([1]).spawn(async {}).unwrap();
        assert!(simulation.shared.lock().ready.calm.is_none());
    }

    #[test]
    fn a_processor_that_has_retired_asks_for_no_plan_and_has_no_calm() {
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
        assert!(locked.is_plan_good());
        locked.begin_calm(1, None);
        assert!(locked.ready.calm.is_none());
    }

    #[test]
    fn a_donee_yields_to_its_donor_when_that_is_woken() {
        let simulation = Runtime::builder().simulate(0).unwrap();
        let (donee, (wake, woken)) = (simulation.spawn(time::work(LONG)), oneshot::channel());
        simulation.task("lender").priority(1).spawn(select(donee.unwrap(), woken)).unwrap();
        settle_and_begin_calm(&simulation);
        wake.send(()).unwrap();
        assert_eq!(simulation.shared.lock().reason_to_give_way(0), Some(Why::Preempted));
    }
}
