//! What is decided as the scheduler's lock is released: whom to wake, whom to interrupt and when, and
//! whether the next unlocks may skip all that. A simulation decides it by the same code.

use std::sync::Arc;
use std::time::Duration;

use sched_policies::Time;

use super::effects::Effect;
use super::idle::Idle;
use super::owners::Owners;
use super::plan::Plan;
use super::polling::Polling;
use super::table::{ActivationTable, MAX_PROCESSORS};
use crate::coverage::{self, Path};
use crate::scheduler::{Eligible, Scheduler};

/// Whoever is releasing the lock.
pub(crate) struct Caller<C> {
    /// The processor that it owns, if any.
    pub(crate) processor: Option<usize>,
    /// Tells it from others that lock.
    pub(crate) number: usize,
    /// Reads the time, which few decisions need.
    pub(crate) clock: C,
}

/// It lives under the scheduler's lock.
pub(crate) struct Processors {
    pub(crate) idle: Idle,
    pub(crate) plan: Plan,
    pub(crate) polling: Polling,
    /// `None` in a simulation, which reads `idle` and `plan` itself.
    owners: Option<Owners>,
    is_preemptive: bool,
    /// The caller that can lock the scheduler without leaving fast mode.
    pub(crate) fast_mode_owner: usize,
}

impl Processors {
    /// `table` is that of a runtime in real time.
    pub(crate) fn new(
        table: Option<Arc<ActivationTable>>,
        count: usize,
        hand_off: Duration,
        is_preemptive: bool,
    ) -> Processors {
        let (mut idle, mut plan) = (Idle::new(hand_off), Plan::default());
        idle.grow(count);
        plan.grow(count);
        let owners = table.map(|table| Owners::new(table, count));
        Processors {
            idle,
            plan,
            polling: Polling::new(),
            owners,
            is_preemptive,
            fast_mode_owner: 0,
        }
    }

    /// For the kernel threads of a runtime in real time.
    #[inline]
    pub(crate) fn owners(&mut self) -> (&mut Owners, &mut Idle) {
        (self.owners.as_mut().expect("the runtime is real"), &mut self.idle)
    }

    #[inline]
    pub(crate) fn has_effects(&self) -> bool {
        self.owners.as_ref().is_some_and(|owners| !owners.effects.is_empty())
    }

    pub(crate) fn resize(&mut self, scheduler: &mut Scheduler, count: usize) {
        scheduler.set_processors(count);
        self.idle.grow(count);
        self.plan.grow(count);
        for p in count..scheduler.known_processors() {
            if self.idle.wake_if_sleeping(p) {
                self.unpark(p);
            }
        }
        self.owners.iter_mut().for_each(|owners| owners.resize(scheduler, &mut self.idle));
    }

    #[inline]
    pub(crate) fn reschedule(
        &mut self,
        scheduler: &mut Scheduler,
        caller: &Caller<impl Fn() -> Time>,
    ) {
        if scheduler.has_starved() {
            self.owners.iter_mut().for_each(|owners| owners.release_starved(scheduler, &self.idle));
        }
        if self.idle.has_sleepers()
            && let Some(p) =
                self.idle.wake_if_needed(scheduler, caller.processor.is_some(), &caller.clock)
        {
            self.unpark(p);
        }
        if scheduler.has_io_waiters()
            && self.owners.is_some()
            && let Some(by) = self.update_io_thread(|it, idle| it.update(scheduler, idle))
        {
            self.owners().0.effects.push(Effect::WakeIoThread(by));
        }
        let is_saturated = self.is_saturated(scheduler);
        let waits_from = if is_saturated { scheduler.work_waits_from() } else { Time::NEVER };
        if let Some(owners) = self.owners.as_mut().filter(|_| waits_from != Time::NEVER) {
            owners.note_waiting_work(waits_from);
        }
        let is_needed = scheduler.must_clear_a_processor() || waits_from != Time::NEVER;
        if is_needed || self.plan.has_any() {
            match scheduler.is_plan_valid() {
                true => coverage::note(Path::PlanKept),
                false => self.replan(scheduler, caller, is_needed),
            }
        }
        scheduler.leave_fast_mode();
        if let Some(owners) = &mut self.owners {
            owners.update_standbys(scheduler);
            // The fast paths start any thread.
            if scheduler.has_starved() || owners.eligible(scheduler, true) != Eligible::All {
                return;
            }
        }
        let is_planned = || waits_from == Time::ZERO && scheduler.processors() == 1;
        let check_at = match is_saturated {
            false => self.idle.next_check(),
            true if !self.is_preemptive => is_planned().then_some(Time::NEVER),
            true => (is_planned() && scheduler.is_plan_valid()).then(|| self.published(0)),
        };
        if (check_at.is_some() || (is_saturated && waits_from == Time::NEVER))
            && let Some(p) = caller.processor
        {
            scheduler.enter_fast_mode(p, check_at);
            self.fast_mode_owner = caller.number;
        }
    }

    /// Whether work may have to wait for a busy processor. An idle one takes whatever comes, unless
    /// an affinity bars it, or the policy has left it idle beside a ready thread.
    #[inline]
    pub(crate) fn is_saturated(&self, scheduler: &Scheduler) -> bool {
        !self.idle.has_sleepers()
            || scheduler.has_affinities()
            || (scheduler.ready_count() > 0
                && !self.idle.is_anyone_coming()
                && self.idle.sleepers() < scheduler.processors())
    }

    /// Lets `decide` change what the I/O thread waits for, and passes that on.
    pub(crate) fn update_io_thread<T>(
        &mut self,
        decide: impl FnOnce(&mut Polling, &Idle) -> T,
    ) -> T {
        let polled_urgent = self.polling.polls_urgent();
        let decision = decide(&mut self.polling, &self.idle);
        if self.polling.polls_urgent() != polled_urgent {
            self.owners().0.effects.push(Effect::UpdateIoThread);
        }
        decision
    }

    /// Asserts that nothing that is due has been left with nobody to see to it.
    pub(crate) fn check(&self, scheduler: &mut Scheduler, clock: impl Fn() -> Time) {
        // A simulation can have so many that this would take too long.
        if scheduler.known_processors() > MAX_PROCESSORS {
            return;
        }
        self.idle.check(scheduler);
        if !self.is_preemptive || self.idle.has_sleepers() {
            return;
        }
        for p in 0..scheduler.known_processors() {
            let (due, latest) = (self.plan.due(p), scheduler.latest_interruption(p));
            let is_in_time = match &self.owners {
                Some(owners) => owners.is_published_by(p, latest, clock()),
                None => due <= latest.max(clock()),
            };
            assert!(
                is_in_time,
                "processor {p} must be interrupted by {latest:?}, but the plan says {due:?}"
            );
        }
    }

    #[inline(never)]
    fn replan(
        &mut self,
        scheduler: &mut Scheduler,
        caller: &Caller<impl Fn() -> Time>,
        is_needed: bool,
    ) {
        let with_slices =
            self.owners.as_ref().is_none_or(|it| it.can_afford_slices(scheduler.processors()));
        self.owners.as_ref().inspect(|it| scheduler.set_shortest_run(it.shortest_run()));
        let own = caller.processor.filter(|_| self.owners.is_some());
        let publish = |p, due, since| {
            if let Some(owners) = &mut self.owners {
                owners.publish(
                    p,
                    due,
                    since,
                    (caller.processor == Some(p)).then_some(&caller.clock),
                );
            }
        };
        match is_needed && self.is_preemptive {
            true => self.plan.renew(scheduler, (with_slices, own), publish),
            false => self.plan.clear(scheduler, publish),
        }
    }

    /// When the plan has `p` interrupted, with any advance.
    #[inline]
    fn published(&self, p: usize) -> Time {
        self.owners.as_ref().map_or_else(|| self.plan.due(p), |owners| owners.published(p))
    }

    fn unpark(&mut self, p: usize) {
        self.owners.iter_mut().for_each(|owners| owners.unpark(p, self.idle.site(p)));
    }
}
