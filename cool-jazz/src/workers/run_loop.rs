//! The loop of an activation: run what the scheduler chooses while it owns a processor, and sleep
//! while it does not.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use cool_jazz_io_reactor::host::{Events, PollScope};
use sched_policies::{ThreadId, Time, Why};

use super::step::{step, step_in_span};
use super::{io_thread, standby, usage};
use crate::cpu::{ActivationState, IdleAction, MAX_ADVANCE, SleepSite};
use crate::domain::{
    Activation, ActivationContext, Locked, RealDriver, Shared, SharedState, current, preempt_count,
};
use crate::platform::kernel_thread;
use crate::scheduler::{ActivationId, BoxedBody, Dispatch, StepOutcome, Switch};
use crate::{critical, platform};

/// How long a spare that is not needed stays.
const KEEP_ALIVE: Duration = Duration::from_secs(5);

const FOR_EVER: Duration = Duration::from_secs(365 * 24 * 3600);

/// Steps that have taken less than this together have hardly waited in the kernel.
const WORTH_ASKING: Duration = Duration::from_micros(100);

/// After this many, the loop sees to its other work.
const MAX_FAST_SWITCHES: u32 = 128;

struct RunLoop<'a> {
    me: &'a ActivationContext,
    shared: &'a Shared,
    driver: &'a RealDriver,
    activation: &'a Activation,
    /// Its own id if it is a home, and so runs only the threads that live there.
    home: Option<ActivationId>,
    /// What its last poll has found. It is delivered on next taking the lock.
    events: RefCell<Events>,
    has_polled: Cell<bool>,
    /// Since it last had a processor.
    has_slept: Cell<bool>,
    awake_since: Cell<Time>,
}

/// Serves until the runtime shuts down, or this activation is no longer needed.
pub(super) fn run(me: &ActivationContext) {
    let activation = &*me.activation;
    let home = activation.is_home.then_some(activation.id);
    let (events, has_polled) = Default::default();
    RunLoop {
        me,
        shared: &me.shared,
        driver: me.real_driver(),
        activation,
        home,
        events,
        has_polled,
        has_slept: Cell::new(true),
        awake_since: Cell::new(Time::ZERO),
    }
    .run();
}

impl<'a> RunLoop<'a> {
    fn run(&self) {
        while let Some(mut locked) = self.wait_for_processor() {
            if locked.is_shut_down() {
                return;
            }
            // It may have lost one processor and been given another since it slept.
            if let ActivationState::Owns(p) = self.activation.state()
                && self.me.is_settled()
            {
                let SharedState { scheduler, cpus, .. } = locked.state();
                self.awake_since.set(scheduler.now());
                match cpus.idle.end_sleep(p, scheduler) {
                    IdleAction::Join => self.work(p, locked),
                    action => self.sleep(p, locked, action),
                }
            }
        }
    }

    /// Waits for a processor or for the shutdown, and locks. `None` if it should end instead.
    fn wait_for_processor(&self) -> Option<Locked<'a>> {
        let (activation, mut retire_at) = (self.activation, None);
        loop {
            match activation.state() {
                ActivationState::Owns(_) => return Some(self.arrive()),
                _ if self.driver.is_stopping() => return Some(self.shared.lock()),
                ActivationState::Standby(p) => {
                    if let Some(locked) = standby::serve(self.me, p) {
                        return Some(locked);
                    }
                    retire_at = None;
                    // If it has been moved meanwhile, it may have cancelled the timer for its new processor.
                    if activation.state() == ActivationState::Standby(p) {
                        self.park(None);
                    }
                }
                ActivationState::Spare if activation.should_exit() => return None,
                ActivationState::Spare if self.home.is_none() => {
                    let until = retire_at.get_or_insert_with(|| Some(platform::now() + KEEP_ALIVE));
                    if until.take_if(|until| platform::now() >= *until).is_some() && self.retire() {
                        return None;
                    }
                    self.park(*until);
                }
                _ => self.park(None),
            }
        }
    }

    /// Sleeps with no processor. A wait with a timeout ends at any signal, even if a library has taken
    /// the handler away, so a standby still wakes.
    fn park(&self, until: Option<Time>) {
        critical::refill_if_requested();
        self.activation.note_last_cpu();
        self.activation.parker.park_until(until.unwrap_or_else(|| platform::now() + FOR_EVER));
    }

    /// It has been given a processor, or has woken with one.
    fn arrive(&self) -> Locked<'a> {
        self.me.settle();
        self.activation.set_boost(false, self.driver.kernel_priority());
        if self.has_slept.take() {
            self.activation.after_own_sleep();
        }
        critical::refill_if_requested();
        let mut locked = match self.has_polled.take() {
            true => io_thread::deliver(self.shared, &mut self.events.borrow_mut(), PollScope::All),
            false => self.shared.lock(),
        };
        locked.update_time();
        locked.fire_timers();
        locked
    }

    /// Whether this spare, which has long been unused, is not needed and has left the spares.
    fn retire(&self) -> bool {
        // A child may have asked to be killed when the kernel thread that started it ends.
        if kernel_thread::has_children() {
            return false;
        }
        let mut locked = self.shared.lock();
        let SharedState { scheduler, cpus, .. } = locked.state();
        cpus.owners().0.retire(scheduler, self.activation.id)
    }

    /// Unlocks for a sleep of its own, and notes whether its steps have slept since the last.
    fn unlock_to_sleep(&self, locked: Locked<'a>) {
        let has_been_busy = locked.now() - self.awake_since.get() >= WORTH_ASKING;
        drop(locked);
        self.has_slept.set(true);
        self.activation.user_timer.stop();
        if has_been_busy {
            self.activation.calls.before_own_sleep();
        }
    }

    /// Runs steps for as long as it has a processor and there are any that it can run.
    fn work(&self, mut p: usize, mut locked: Locked<'a>) {
        let RunLoop { me, shared, activation, .. } = *self;
        loop {
            locked.update_time_if_due(p);
            let SharedState { scheduler, cpus, .. } = locked.state();
            let eligible = cpus.owners().0.eligible(scheduler, self.home.is_none());
            let chosen = scheduler.choose(p, eligible);
            let Some(thread) = chosen.filter(|&thread| locked.activation_id(thread) == self.home)
            else {
                return self.leave(p, chosen, locked);
            };
            let mut dispatch = locked.begin_step(p, thread);
            let mut switches = 0..MAX_FAST_SWITCHES;
            let unended = if locked.is_observed() {
                let unended;
                (locked, unended) = self.observed_steps(p, locked, dispatch);
                unended
            } else {
                loop {
                    let Dispatch { thread, mut body, is_preemptible, has_more } = dispatch;
                    current::set_has_more(has_more);
                    locked.unlock();
                    let step = preempt_count::run_step(me, is_preemptible, || {
                        step(shared, thread, &mut body)
                    });
                    locked = shared.lock_for_unlock();
                    let switch = match activation.owns(p) && switches.next().is_some() {
                        true => locked.switch_fast::<false>(p, thread, body, step),
                        false => Switch::Declined(body),
                    };
                    match switch {
                        Switch::Begun(next) => dispatch = next,
                        Switch::Ended => break None,
                        Switch::Declined(body) => break Some((thread, body, step)),
                    }
                }
            };
            // A section may be suspended here in the middle of a panic.
            locked.allow_drop();
            let Some((thread, body, step)) = unended else { continue };
            if locked.wants_step_timed(p) {
                locked.update_time();
            }
            // It may have lost its processor meanwhile, or have been given another.
            let ActivationState::Owns(owned) = self.activation.state() else {
                locked.end_step(thread, body, step, false);
                self.become_spare(locked);
                return self.activation.cancel_signal_on_return();
            };
            if owned != p {
                p = owned;
                self.driver.pinned_cpu(p).inspect(|_| self.driver.place(activation, p));
            }
            locked.end_step(thread, body, step, true);
            if locked.is_shut_down() {
                return;
            }
            let SharedState { scheduler, cpus, .. } = locked.state();
            // A home must not unlock before it has chosen, or it could be given a second processor.
            if cpus.idle.is_window_over(p, scheduler) && self.home.is_none() {
                if cpus.idle.should_step_down(p, scheduler, platform::now) {
                    locked.requeue(p, Why::Preempted);
                    return self.sleep(p, locked, IdleAction::Watch);
                }
                if self.shared.tracer.may_have_changed() {
                    drop(locked);
                    return self.me.shared.refresh_subscriber();
                }
            }
            if cpus.polling.is_due(p, scheduler, &cpus.idle) && self.home.is_none() {
                drop(locked);
                self.has_polled.set(true);
                return self.driver.reactor.poll(&mut self.events.borrow_mut());
            }
        }
    }

    /// The inner loop of [`RunLoop::work`] for a runtime with observers, which are also told what the
    /// kernel did to each step. It gives the last step, if that has yet to be ended.
    #[inline(never)]
    fn observed_steps(
        &self,
        p: usize,
        mut locked: Locked<'a>,
        mut dispatch: Dispatch,
    ) -> (Locked<'a>, Option<(ThreadId, BoxedBody, StepOutcome)>) {
        let (shared, mut switches) = (self.shared, 0..MAX_FAST_SWITCHES);
        current::set_has_more(false);
        loop {
            let Dispatch { thread, mut body, is_preemptible, .. } = dispatch;
            let since = locked.watch_step(thread);
            locked.unlock();
            usage::before_step(shared, thread, since);
            let step = preempt_count::run_step(self.me, is_preemptible, || {
                step_in_span(shared, thread, &mut body)
            });
            locked = shared.lock();
            if usage::is_long(since, locked.now()) {
                usage::after_long_step(shared, locked, thread, since);
                locked = shared.lock();
            }
            if !self.activation.owns(p) || switches.next().is_none() {
                return (locked, Some((thread, body, step)));
            }
            match locked.switch_fast::<true>(p, thread, body, step) {
                Switch::Begun(next) => dispatch = next,
                Switch::Ended => return (locked, None),
                Switch::Declined(body) => return (locked, Some((thread, body, step))),
            }
        }
    }

    /// Idles with `p`, or passes it to whoever can run the thread chosen for it.
    #[inline(never)]
    fn leave(&self, p: usize, chosen: Option<ThreadId>, mut locked: Locked<'a>) {
        if chosen.is_none() && self.home.is_none() && p < locked.processors() {
            // Destructors come first, as they often make work: a dropped port ends the next thread.
            if !(locked.has_deferred() || locked.has_starved() && locked.wants(p)) {
                self.sleep(p, locked, IdleAction::Sleep);
            }
            return;
        }
        let SharedState { scheduler, cpus, .. } = locked.state();
        let (owners, idle) = cpus.owners();
        owners.reassign(scheduler, idle, p, true);
        if p >= scheduler.processors() {
            self.driver.forget_cpu(p);
        }
        // With no spare for the chosen thread, a home may have been given `p` back for its own.
        if owners.owner(p) != Some(self.activation.id) {
            self.become_spare(locked);
        }
    }

    fn sleep(&self, p: usize, mut locked: Locked<'a>, action: IdleAction) {
        let SharedState { scheduler, cpus, .. } = locked.state();
        let (site, until) =
            cpus.idle.begin_sleep(p, scheduler, action == IdleAction::Watch, platform::now);
        // Work that comes in quick bursts would set the timer for a slice, and clear it, in each. An
        // armed deadline within an advance of the next timer is for that, which now needs no standby.
        let (owners, _) = cpus.owners();
        if scheduler.next_timer() - owners.armed_deadline(p) <= MAX_ADVANCE {
            owners.disarm(p);
        }
        scheduler.request_resched();
        self.unlock_to_sleep(locked);
        self.driver.forget_cpu(p);
        // Outside a step it never leaves its critical section, which would have done this.
        critical::refill_if_requested();
        match site {
            SleepSite::Futex if until == Time::NEVER => self.park(None),
            SleepSite::Futex => kernel_thread::without_timer_slack(|| self.park(Some(until))),
            SleepSite::Reactor => self.sleep_in_reactor(until),
        }
        self.me.shared.refresh_subscriber();
    }

    fn sleep_in_reactor(&self, until: Time) {
        let (reactor, mut events) = (&self.driver.reactor, self.events.borrow_mut());
        if until != Time::NEVER {
            reactor.wake_by(until - Time::ZERO);
        }
        reactor.wait(&mut events);
        // Any interrupt was meant for this sleeper.
        events.is_interrupted = false;
        self.has_polled.set(true);
    }

    fn become_spare(&self, mut locked: Locked<'a>) {
        let SharedState { scheduler, cpus, .. } = locked.state();
        cpus.owners().0.become_spare(scheduler, self.activation);
        self.unlock_to_sleep(locked);
    }
}
