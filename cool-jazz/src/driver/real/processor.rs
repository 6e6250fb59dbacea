//! The loop of an activation: run what the scheduler chooses while it holds a processor, and rest
//! while it does not.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use cool_jazz_io_reactor::host::{Harvest, Scope};
use sched_policies::{ThreadId, Time, Why};

use super::activation::{Activation, Standing};
use super::idle::{Advice, Bed};
use super::{Crew, Me, lead, lookout, staff};
use crate::domain::{Locked, Shared, SharedState, current};
use crate::driver::{self, shield};
use crate::platform;
use crate::scheduler::{BoxedBody, Dispatch, Eligible, Host, StepOutcome, Switch};
use crate::trace::usage;

/// How long a spare that is not needed stays.
const RETIREMENT: Duration = Duration::from_secs(5);

/// After this many, the loop sees to its other duties.
const MOST_FAST_SWITCHES: u32 = 128;

struct Loop<'a> {
    me: &'a Me,
    shared: &'a Shared,
    crew: &'a Crew,
    activation: &'a Activation,
    /// The host of the threads that it can run.
    home: Option<Host>,
    /// What its last poll has found. It is delivered on next taking the lock.
    harvest: RefCell<Harvest>,
    has_polled: Cell<bool>,
}

/// Serves until the runtime shuts down, or this activation is no longer needed.
pub(super) fn run(me: &Me) {
    let activation = &*me.activation;
    let home = activation.is_home.then_some(activation.host);
    let (harvest, has_polled) = Default::default();
    Loop { me, shared: &me.shared, crew: me.crew(), activation, home, harvest, has_polled }.run();
}

impl<'a> Loop<'a> {
    fn run(&self) {
        while self.rest() {
            let mut locked = self.shared.lock();
            if self.has_polled.take() {
                lookout::deliver(
                    self.shared,
                    &mut locked,
                    &mut self.harvest.borrow_mut(),
                    Scope::All,
                );
            }
            if locked.is_shut_down() {
                return;
            }
            // It may have lost one processor and been given another since it rested.
            if let Standing::Holds(p) = self.activation.standing()
                && self.me.is_in_place()
            {
                self.take_up(p, locked);
            }
        }
    }

    /// Waits for a processor or for the shutdown. False if it should end instead.
    fn rest(&self) -> bool {
        let mut retire_at = None;
        loop {
            match self.activation.standing() {
                Standing::Holds(p) => {
                    self.me.take_place(p);
                    self.crew.lane(p).lead.wait_out(platform::now);
                    return true;
                }
                _ if self.crew.is_stopping() => return true,
                Standing::Spare if self.activation.is_dismissed() => return false,
                Standing::Spare if self.home.is_none() => {
                    let until = retire_at.get_or_insert_with(|| platform::now() + RETIREMENT);
                    if !self.activation.parker.park_until(*until) && platform::now() >= *until {
                        if staff::retire(self.shared, self.crew, self.activation) {
                            return false;
                        }
                        *until = Time::NEVER;
                    }
                }
                _ => drop(self.activation.parker.park_until(Time::NEVER)),
            }
        }
    }

    /// Finds out why it has `p`, and works with it unless it should go on idling.
    fn take_up(&self, p: usize, mut locked: Locked<'a>) {
        locked.tell_time();
        locked.fire_timers();
        let SharedState { scheduler, roster, .. } = locked.state();
        roster.take_over(scheduler, self.crew, p, self.activation.host);
        match roster.idle.get_up(p, scheduler) {
            Advice::Join => self.work(p, locked),
            advice => self.sleep(p, locked, advice),
        }
    }

    /// Runs steps for as long as it has a processor and there are any that it can run.
    fn work(&self, mut p: usize, mut locked: Locked<'a>) {
        loop {
            locked.catch_up(p);
            let chosen = locked.choose(p, Eligible::All);
            let Some(thread) = chosen.filter(|&thread| locked.host(thread) == self.home) else {
                return self.leave(p, chosen, locked);
            };
            let mut dispatch = locked.begin_step(p, thread);
            let mut switches = 0..MOST_FAST_SWITCHES;
            let unended = if locked.is_observed() {
                let unended;
                (locked, unended) = self.observed_steps(p, locked, dispatch);
                unended
            } else {
                loop {
                    let Dispatch { thread, mut body, is_preemptible, has_more } = dispatch;
                    current::set_has_more(has_more);
                    locked.unlock();
                    let step = shield::expose(self.me, is_preemptible, || {
                        driver::step(self.shared, thread, &mut body)
                    });
                    locked = self.shared.lock();
                    let switch = match self.activation.holds(p) && switches.next().is_some() {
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
            let Some((thread, body, step)) = unended else { continue };
            // It may have lost its processor meanwhile, or have been given another.
            let Standing::Holds(held) = self.activation.standing() else {
                locked.end_step(thread, body, step, false);
                self.stand_by(locked);
                return self.activation.cancel_signal_on_return();
            };
            if held != p {
                p = held;
                self.me.take_place(p);
            }
            locked.end_step(thread, body, step, true);
            if locked.is_shut_down() {
                return;
            }
            let SharedState { scheduler, roster, .. } = locked.state();
            // A home must not unlock before it has chosen, or it could be given a second processor.
            if roster.idle.is_window_over(p, scheduler) && self.home.is_none() {
                if roster.idle.should_step_down(p, scheduler) {
                    locked.requeue(p, Why::Preempted);
                    return self.sleep(p, locked, Advice::Watch);
                }
                if self.shared.tracer.may_have_changed() {
                    drop(locked);
                    return self.me.shared.refresh_subscriber();
                }
            }
            if roster.polling.is_due(p, scheduler, &roster.idle) && self.home.is_none() {
                drop(locked);
                self.has_polled.set(true);
                return self.crew.reactor.poll(&mut self.harvest.borrow_mut());
            }
        }
    }

    /// The inner loop of [`Loop::work`] for a runtime with observers, which are also told what the
    /// kernel did to each step. It gives the last step, if that has yet to be ended.
    #[inline(never)]
    fn observed_steps(
        &self,
        p: usize,
        mut locked: Locked<'a>,
        mut dispatch: Dispatch,
    ) -> (Locked<'a>, Option<(ThreadId, BoxedBody, StepOutcome)>) {
        let (shared, mut switches) = (self.shared, 0..MOST_FAST_SWITCHES);
        current::set_has_more(false);
        loop {
            let Dispatch { thread, mut body, is_preemptible, .. } = dispatch;
            let since = locked.watch_step(thread);
            locked.unlock();
            usage::before_step(shared, thread, since);
            let step = shield::expose(self.me, is_preemptible, || {
                driver::step_in_span(shared, thread, &mut body)
            });
            locked = shared.lock();
            if usage::is_long(since, locked.now()) {
                usage::after_long_step(shared, locked, thread, since);
                locked = shared.lock();
            }
            if !self.activation.holds(p) || switches.next().is_none() {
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
            if !locked.has_deferred() {
                self.sleep(p, locked, Advice::Sleep);
            }
            return;
        }
        let SharedState { scheduler, roster, .. } = locked.state();
        roster.pass_on(scheduler, self.crew, (p, chosen), true);
        // With no spare for the chosen thread, a home may have been given `p` back for its own.
        if roster.holder(p) != Some(self.activation.host) {
            self.stand_by(locked);
        }
    }

    fn sleep(&self, p: usize, mut locked: Locked<'a>, advice: Advice) {
        let SharedState { scheduler, roster, .. } = locked.state();
        let (bed, until) = roster.idle.lie_down(p, scheduler, advice == Advice::Watch);
        // Work that comes in quick bursts would set the timer for a slice, and clear it, in each.
        // A wish within a lead of the next timer is for that, which now needs no signal.
        match scheduler.next_timer() - self.activation.timer_wish() > lead::LONGEST {
            true => scheduler.request_resched(),
            false => roster.disarm(scheduler, self.crew, self.activation),
        }
        drop(locked);
        match bed {
            Bed::Futex => drop(self.activation.parker.park_until(until)),
            Bed::Reactor => self.sleep_in_reactor(until),
        }
        self.me.shared.refresh_subscriber();
    }

    fn sleep_in_reactor(&self, until: Time) {
        let (reactor, mut harvest) = (&self.crew.reactor, self.harvest.borrow_mut());
        if until != Time::NEVER {
            reactor.ring_by(until - Time::ZERO);
        }
        reactor.wait(&mut harvest);
        // If it has rung, then for this sleeper.
        harvest.has_rung = false;
        self.has_polled.set(true);
    }

    fn stand_by(&self, mut locked: Locked<'a>) {
        let SharedState { scheduler, roster, .. } = locked.state();
        roster.stand_by(scheduler, self.crew, self.activation);
    }
}
