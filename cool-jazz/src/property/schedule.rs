//! Audits the plan and the idle set, by asking about every processor at every instant.

use std::sync::Arc;
use std::time::Duration;

use sched_policies::{Time, Why};

use crate::domain::{Shared, SharedState};
use crate::scheduler::Scheduler;
use crate::workers::Simulator;

pub(super) struct AuditedRun<'a> {
    shared: &'a Arc<Shared>,
    simulator: Simulator,
    hand_off: Duration,
    /// Since when a thread has been ready beside these idle processors, which had taken so many steps.
    hand_off_wait: Option<(Time, Vec<(usize, u64)>)>,
}

impl<'a> AuditedRun<'a> {
    pub(super) fn new(shared: &'a Arc<Shared>, seed: u64, hand_off: Duration) -> AuditedRun<'a> {
        AuditedRun { shared, simulator: Simulator::new(seed), hand_off, hand_off_wait: None }
    }

    /// `audit` comes after every step, and is told whether all that is ready should be running by now.
    pub(super) fn until(&mut self, end: Time, mut audit: impl FnMut(bool)) {
        loop {
            while self.simulator.act(self.shared, true) {
                audit(false);
            }
            let next = self.simulator.next_instant(self.shared);
            let is_settled = !self.audit_hand_off(next);
            if is_settled {
                self.audit_preemptions(next);
            }
            audit(is_settled);
            self.shared.find_deadlock(false);
            if next > end {
                return;
            }
            let first_alert = self.first_alert();
            // A processor whose step ends looks at the timers anyway.
            if !self.simulator.advance(self.shared, next) && is_settled {
                self.audit_timers(first_alert);
            }
            audit(false);
        }
    }

    /// Whether a ready thread is left beside an idle processor until `next`. One of those must join
    /// within the hand-off time, which starts afresh if a timer wakes it just after it began to watch.
    fn audit_hand_off(&mut self, next: Time) -> bool {
        let locked = self.shared.lock();
        let has_none_joined =
            |(_, idle): &(_, Vec<_>)| idle.iter().all(|&(p, steps)| locked.steps(p) == steps);
        let since =
            self.hand_off_wait.take().filter(has_none_joined).map_or(locked.now(), |it| it.0);
        if !is_idle_one_wanted(&locked) {
            return false;
        }
        assert!(
            next <= since + 2 * self.hand_off && !self.hand_off.is_zero(),
            "a thread is ready beside an idle processor from {since:?} to {next:?}"
        );
        self.hand_off_wait = Some((since, idle(&locked).map(|p| (p, locked.steps(p))).collect()));
        true
    }

    fn audit_preemptions(&self, next: Time) {
        let mut locked = self.shared.lock();
        assert_eq!(locked.victim(|_| true), None, "it should have yielded by {:?}", locked.now());
        for p in 0..locked.known_processors() {
            let end = locked.contested_slice_end(p);
            assert!(
                next <= end,
                "the slice on {p} ends at {end:?}, and nothing happens before {next:?}"
            );
        }
    }

    /// When a processor would first look at the timers in real time, were no step to end.
    fn first_alert(&self) -> Time {
        let mut locked = self.shared.lock();
        let SharedState { scheduler, cpus, .. } = locked.state();
        let alert = |p| match scheduler.running(p) {
            Some(_) => cpus.plan.due(p),
            None => cpus.idle.sleeps_until(p).unwrap_or(Time::NEVER),
        };
        (0..scheduler.known_processors()).map(alert).fold(Time::NEVER, Time::min)
    }

    /// The simulator fires all timers on time. Real time would have, if they matter to any processor.
    fn audit_timers(&self, first_alert: Time) {
        while self.shared.lock().has_due_timers() {
            self.shared.lock().fire_timers();
        }
        let mut locked = self.shared.lock();
        let is_default = &*locked.policy_name() == "short-first";
        // Under the default a thread may end the slices of several, and the plan is for the least urgent of them.
        let has_other_slices = is_default && locked.known_processors() > 1;
        let victim =
            locked.victim(|_| true).filter(|it| it.1 == Why::Preempted || !has_other_slices);
        let (now, does_matter) = (locked.now(), is_idle_one_wanted(&locked) || victim.is_some());
        assert!(
            !does_matter || first_alert <= now,
            "a timer is due at {now:?}, and noticed at {first_alert:?}, though {victim:?} is to yield"
        );
    }
}

fn idle(scheduler: &Scheduler) -> impl Iterator<Item = usize> {
    (0..scheduler.processors()).filter(|&p| scheduler.running(p).is_none())
}

fn is_idle_one_wanted(scheduler: &Scheduler) -> bool {
    idle(scheduler).any(|p| scheduler.wants(p))
}
