//! When idle processors are woken, and when they join in.
//!
//! Waking a kernel thread costs as much as a hundred messages, and two processors that pass short
//! messages through one lock are slower than one. So work that a handler makes ready is first left to
//! its own processor, while one idle processor *watches*: it checks once a hand-off time, and joins if
//! steps are long or a thread has waited a whole period. While joining keeps proving futile, it waits
//! for more periods. Work made ready by a timer or a foreign kernel thread wakes a processor at once.

use std::time::Duration;

use cool_jazz_collections::pooled;
use sched_policies::Time;

use crate::scheduler::Scheduler;

/// Steps shorter than this, on average, gain nothing from a second processor.
const SHORT_STEP: Duration = Duration::from_nanos(400);

/// How many steps a processor takes between checks of whether it is doing any good.
const WINDOW: u64 = 128;

/// The most checks that a watcher skips because joining has not helped.
const MAX_BACKOFF: u32 = 16;

/// Where an idle processor's owner sleeps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SleepSite {
    /// Only one at a time can.
    Reactor,
    Futex,
}

pub(crate) struct Idle {
    hand_off: Duration,
    slots: pooled::Vec<Slot>,
    /// How many are in each of these states.
    sleeping: usize,
    woken: usize,
    /// The one of the sleeping that watches.
    watcher: Option<usize>,
    is_reactor_taken: bool,
    /// When the first of the sleeping wakes by itself.
    first_timeout: Time,
    seen_changes: u64,
    last_sample: WatchSample,
    /// How long a step took just before the watcher joined for the sake of threads that had waited.
    step_alone: Option<Duration>,
    /// How many checks it skips before it does that again, and how many it has.
    backoff: u32,
    checks_skipped: u32,
}

#[derive(Clone, Copy)]
struct Slot {
    state: IdleState,
    site: SleepSite,
    until: Time,
    window: Window,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum IdleState {
    Awake,
    Sleeping,
    /// It has been unparked, and has yet to take the lock.
    Woken,
    /// The same, and it is to take work without first judging whether that is worth it.
    ForceWoken,
}

#[derive(Clone, Copy)]
struct WatchSample {
    at: Time,
    steps: u64,
    changes: u64,
}

#[derive(Clone, Copy)]
struct Window {
    start: Time,
    own_steps: u64,
    all_steps: u64,
}

/// What a processor that has woken should do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum IdleAction {
    Join,
    Watch,
    Sleep,
}

impl Idle {
    pub(crate) fn new(hand_off: Duration) -> Idle {
        Idle {
            hand_off,
            slots: pooled::Vec::new(),
            sleeping: 0,
            woken: 0,
            watcher: None,
            is_reactor_taken: false,
            first_timeout: Time::NEVER,
            seen_changes: 0,
            last_sample: WatchSample { at: Time::ZERO, steps: 0, changes: 0 },
            step_alone: None,
            backoff: 0,
            checks_skipped: 0,
        }
    }

    /// Makes room for this many processors. The new ones are awake.
    pub(crate) fn grow(&mut self, processors: usize) {
        let window = Window { start: Time::ZERO, own_steps: 0, all_steps: 0 };
        let slot =
            Slot { state: IdleState::Awake, site: SleepSite::Futex, until: Time::NEVER, window };
        let len = processors.max(self.slots.len());
        self.slots.resize(len, slot);
    }

    #[inline]
    pub(crate) fn has_sleepers(&self) -> bool {
        self.sleeping | self.woken != 0
    }

    /// How many are asleep, and have not been woken.
    pub(crate) fn sleepers(&self) -> usize {
        self.sleeping
    }

    pub(crate) fn is_reactor_taken(&self) -> bool {
        self.is_reactor_taken
    }

    pub(crate) fn hand_off(&self) -> Duration {
        self.hand_off
    }

    /// When the watcher next checks. If there is one, work that a handler makes ready needs nobody
    /// woken.
    #[inline]
    pub(crate) fn next_check(&self) -> Option<Time> {
        let is_watched = self.delays_wakes() && self.is_anyone_coming();
        is_watched.then(|| self.last_sample.at + self.hand_off)
    }

    /// Whether short work is ever left to one processor.
    pub(crate) fn delays_wakes(&self) -> bool {
        !self.hand_off.is_zero()
    }

    /// Whether an idle processor will look for work without being woken again.
    #[inline]
    pub(crate) fn is_anyone_coming(&self) -> bool {
        self.watcher.is_some() || self.woken > 0
    }

    /// Whether `p` has gone to sleep, and has yet to [end that](Idle::end_sleep).
    pub(crate) fn is_idle(&self, p: usize) -> bool {
        self.slots[p].state != IdleState::Awake
    }

    /// When `p` wakes by itself, if it is asleep and has not been woken.
    pub(crate) fn sleeps_until(&self, p: usize) -> Option<Time> {
        (self.slots[p].state == IdleState::Sleeping).then_some(self.slots[p].until)
    }

    /// When the watcher wakes by itself.
    pub(crate) fn watcher_timeout(&self) -> Time {
        self.watcher.map_or(Time::NEVER, |p| self.slots[p].until)
    }

    /// Decides, as the lock is released, whom to unpark. That one wakes the next in turn.
    #[inline]
    pub(crate) fn wake_if_needed(
        &mut self,
        scheduler: &mut Scheduler,
        is_on_processor: bool,
        clock: impl Fn() -> Time,
    ) -> Option<usize> {
        let wake_hints = scheduler.take_wake_hints();
        let changes = scheduler.changes();
        let is_changed = std::mem::replace(&mut self.seen_changes, changes) != changes;
        if scheduler.ready_count() > 0 {
            if wake_hints.is_wake_immediate
                || (is_changed && (!is_on_processor || !self.delays_wakes()))
                // It will not come for a thread that it may not run.
                || self.watcher.is_some_and(|p| !scheduler.wants(p))
            {
                if let Some(p) = self.force_wake(scheduler) {
                    return Some(p);
                }
            } else if !self.is_anyone_coming()
                && let Some(p) = self.find_sleeper(|p| scheduler.wants(p))
            {
                self.take_sample(scheduler, clock());
                return Some(self.wake(p));
            }
        }
        if wake_hints.needs_timer_check
            && self.woken == 0
            && scheduler.next_timer() < self.first_timeout
        {
            return self.find_sleeper(|_| true).map(|p| self.wake(p));
        }
        None
    }

    /// Asserts that somebody will come for a thread that an idle processor could run, and for a timer
    /// while all are idle.
    pub(crate) fn check(&self, scheduler: &Scheduler) {
        let is_wanted = self.find_sleeper(|p| scheduler.wants(p)).is_some();
        assert!(
            !is_wanted || self.is_anyone_coming(),
            "a thread is ready, and a processor sleeps that nobody has woken"
        );
        assert!(
            self.sleepers() < scheduler.known_processors()
                || self.first_timeout <= scheduler.next_timer(),
            "every processor sleeps past the next timer"
        );
    }

    pub(crate) fn site(&self, p: usize) -> SleepSite {
        self.slots[p].site
    }

    /// If true, the caller unparks it.
    pub(crate) fn wake_if_sleeping(&mut self, p: usize) -> bool {
        self.slots[p].state == IdleState::Sleeping && self.wake(p) == p
    }

    /// Notes that `p` has been left with a spare that is asleep already.
    pub(crate) fn mark_asleep(&mut self, p: usize) {
        self.add_sleeper(p, SleepSite::Futex, Time::NEVER);
    }

    /// An idle processor that has work to find, and whose owner can do without it unwoken.
    pub(crate) fn withdraw(&mut self, scheduler: &Scheduler) -> Option<usize> {
        let mut idle = (0..self.slots.len()).filter(|&p| self.is_idle(p));
        let p = idle.find(|&p| self.site(p) == SleepSite::Futex && scheduler.wants(p))?;
        self.forget(p);
        Some(p)
    }

    /// Notes that `p` goes to sleep, and tells it where and until when.
    pub(crate) fn begin_sleep(
        &mut self,
        p: usize,
        scheduler: &mut Scheduler,
        watch: bool,
        clock: impl Fn() -> Time,
    ) -> (SleepSite, Time) {
        let next_timer = scheduler.next_timer();
        let mut until = if next_timer < self.first_timeout { next_timer } else { Time::NEVER };
        let mut site = SleepSite::Futex;
        if watch && self.watcher.is_none() {
            let now = clock();
            self.take_sample(scheduler, now);
            self.watcher = Some(p);
            until = until.min(now + self.hand_off);
        } else if !std::mem::replace(&mut self.is_reactor_taken, true) {
            site = SleepSite::Reactor;
        }
        self.add_sleeper(p, site, until);
        scheduler.take_wake_hints();
        self.seen_changes = scheduler.changes();
        (site, until)
    }

    /// Notes that `p` is awake, if it was not. The scheduler has been told the time, and its timers
    /// have fired.
    pub(crate) fn end_sleep(&mut self, p: usize, scheduler: &mut Scheduler) -> IdleAction {
        if !self.is_idle(p) {
            return IdleAction::Join;
        }
        let was_forced = self.slots[p].state == IdleState::ForceWoken;
        self.forget(p);
        self.begin_window(p, scheduler);
        if was_forced {
            scheduler.request_immediate_wake();
        }
        self.step_alone = None;
        let is_anyone_busy = (0..scheduler.processors()).any(|p| scheduler.running(p).is_some());
        if scheduler.is_wake_immediate()
            || !self.delays_wakes()
            || !is_anyone_busy
            || p >= scheduler.processors()
        {
            return IdleAction::Join;
        }
        let period = scheduler.now() - self.last_sample.at;
        let steps = (total_steps(scheduler) - self.last_sample.steps).min(u32::MAX.into()) as u32;
        let is_starving = period >= self.hand_off && scheduler.has_stale_threads();
        if !is_starving {
            self.backoff = 0;
        }
        self.checks_skipped += 1;
        let are_long = SHORT_STEP * steps < period;
        if scheduler.wants(p) && (are_long || (is_starving && self.checks_skipped > self.backoff)) {
            (self.step_alone, self.checks_skipped) =
                ((!are_long).then(|| period / steps.max(1)), 0);
            IdleAction::Join
        } else if scheduler.changes() != self.last_sample.changes || scheduler.wants(p) {
            IdleAction::Watch
        } else {
            IdleAction::Sleep
        }
    }

    #[inline]
    pub(crate) fn is_window_over(&self, p: usize, scheduler: &Scheduler) -> bool {
        scheduler.steps(p) - self.slots[p].window.own_steps >= WINDOW
    }

    /// Ends the window of `p`, and tells whether it has only been fighting another for the lock.
    pub(crate) fn should_step_down(
        &mut self,
        p: usize,
        scheduler: &mut Scheduler,
        clock: impl Fn() -> Time,
    ) -> bool {
        let is_other_running = |other| other != p && scheduler.running(other).is_some();
        let has_other = self.delays_wakes() && (0..scheduler.processors()).any(is_other_running);
        if has_other {
            scheduler.set_time(clock());
        }
        let old = self.slots[p].window;
        self.begin_window(p, scheduler);
        let new = self.slots[p].window;
        let own_steps = new.own_steps - old.own_steps;
        let (time, all_steps) = (new.start - old.start, new.all_steps - old.all_steps);
        let is_under = |step: Duration, steps: u64| time < step * steps.min(u32::MAX.into()) as u32;
        // Fighting for the lock makes short steps longer.
        let is_worse_than_alone =
            |alone| is_under(4 * SHORT_STEP, own_steps) && !is_under(alone, all_steps);
        let is_contended = has_other
            && (is_under(SHORT_STEP, own_steps)
                || self.step_alone.is_some_and(is_worse_than_alone))
            && all_steps - own_steps >= WINDOW / 16
            && !scheduler.has_affinities();
        if is_contended {
            self.backoff = MAX_BACKOFF.min(2 * self.backoff + 1);
        }
        is_contended
    }

    fn begin_window(&mut self, p: usize, scheduler: &Scheduler) {
        let (own_steps, all_steps) = (scheduler.steps(p), total_steps(scheduler));
        self.slots[p].window = Window { start: scheduler.now(), own_steps, all_steps };
    }

    fn find_sleeper(&self, test: impl Fn(usize) -> bool) -> Option<usize> {
        (0..self.slots.len()).find(|&p| self.slots[p].state == IdleState::Sleeping && test(p))
    }

    fn forget(&mut self, p: usize) {
        self.is_reactor_taken &= self.slots[p].site != SleepSite::Reactor;
        self.set_state(p, IdleState::Awake);
    }

    #[inline(never)]
    fn force_wake(&mut self, scheduler: &Scheduler) -> Option<usize> {
        let woken = self
            .slots
            .iter_mut()
            .filter(|slot| matches!(slot.state, IdleState::Woken | IdleState::ForceWoken));
        woken.take(self.woken).for_each(|slot| slot.state = IdleState::ForceWoken);
        if self.woken >= scheduler.ready_count() as usize {
            return None;
        }
        let p = self.find_sleeper(|p| scheduler.wants(p))?;
        self.set_state(p, IdleState::ForceWoken);
        Some(p)
    }

    fn wake(&mut self, p: usize) -> usize {
        self.set_state(p, IdleState::Woken);
        p
    }

    fn add_sleeper(&mut self, p: usize, site: SleepSite, until: Time) {
        self.set_state(p, IdleState::Sleeping);
        (self.slots[p].site, self.slots[p].until) = (site, until);
        self.first_timeout = self.first_timeout.min(until);
    }

    #[inline(never)]
    fn set_state(&mut self, p: usize, state: IdleState) {
        match std::mem::replace(&mut self.slots[p].state, state) {
            IdleState::Awake => {}
            IdleState::Woken | IdleState::ForceWoken => self.woken -= 1,
            IdleState::Sleeping => {
                self.sleeping -= 1;
                self.watcher.take_if(|watcher| *watcher == p);
                if self.slots[p].until != Time::NEVER {
                    let timeouts = (0..self.slots.len()).filter_map(|p| self.sleeps_until(p));
                    self.first_timeout = timeouts.min().unwrap_or(Time::NEVER);
                }
            }
        }
        match state {
            IdleState::Awake => {}
            IdleState::Woken | IdleState::ForceWoken => self.woken += 1,
            IdleState::Sleeping => self.sleeping += 1,
        }
    }

    #[inline(never)]
    fn take_sample(&mut self, scheduler: &mut Scheduler, at: Time) {
        scheduler.begin_watch_period();
        self.last_sample =
            WatchSample { at, steps: total_steps(scheduler), changes: scheduler.changes() };
    }
}

fn total_steps(scheduler: &Scheduler) -> u64 {
    (0..scheduler.known_processors()).map(|p| scheduler.steps(p)).sum()
}
