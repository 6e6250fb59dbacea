//! When idle processors are woken, and when they join in.
//!
//! Waking a kernel thread costs as much as a hundred messages, and two processors that pass short
//! messages through one lock are slower than one. So work that a handler makes ready is first left to
//! its own processor, while one idle processor *watches*: it checks once a hand-off time, and joins if
//! steps are long or a thread has waited a whole period. While joining keeps proving futile, it waits
//! for more periods. Work made ready by a timer or a foreign kernel thread wakes a processor at once.

use std::time::Duration;

use sched_policies::Time;

use crate::scheduler::Scheduler;

/// Sets of processors are bit masks.
pub(crate) const MAX_PROCESSORS: usize = 64;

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
    sleepers: [Sleeper; MAX_PROCESSORS],
    windows: [Window; MAX_PROCESSORS],
    sleeping: u64,
    /// Those that have been unparked, and that have yet to take the lock.
    woken: u64,
    /// Those of the woken that are to take work without first judging whether it is worth it.
    force_woken: u64,
    /// The one of the sleeping that watches.
    watching: u64,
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
struct Sleeper {
    site: SleepSite,
    until: Time,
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
            sleepers: [Sleeper { site: SleepSite::Futex, until: Time::NEVER }; MAX_PROCESSORS],
            windows: [Window { start: Time::ZERO, own_steps: 0, all_steps: 0 }; MAX_PROCESSORS],
            sleeping: 0,
            woken: 0,
            force_woken: 0,
            watching: 0,
            is_reactor_taken: false,
            first_timeout: Time::NEVER,
            seen_changes: 0,
            last_sample: WatchSample { at: Time::ZERO, steps: 0, changes: 0 },
            step_alone: None,
            backoff: 0,
            checks_skipped: 0,
        }
    }

    #[inline]
    pub(crate) fn has_sleepers(&self) -> bool {
        self.sleeping | self.woken != 0
    }

    /// How many are asleep, and have not been woken.
    pub(crate) fn sleepers(&self) -> usize {
        self.sleeping.count_ones() as usize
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
        let is_watched = self.delays_wakes() && self.watching | self.woken != 0;
        is_watched.then(|| self.last_sample.at + self.hand_off)
    }

    /// Whether short work is ever left to one processor.
    fn delays_wakes(&self) -> bool {
        !self.hand_off.is_zero()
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
            {
                if let Some(p) = self.force_wake(scheduler) {
                    return Some(p);
                }
            } else if self.watching | self.woken == 0
                && let Some(p) = set_bits(self.sleeping).find(|&p| scheduler.wants(p))
            {
                self.take_sample(scheduler, clock());
                return Some(self.wake(p));
            }
        }
        if wake_hints.needs_timer_check
            && self.woken == 0
            && scheduler.next_timer() < self.first_timeout
        {
            return set_bits(self.sleeping).next().map(|p| self.wake(p));
        }
        None
    }

    /// Asserts that somebody will come for a thread that an idle processor could run, and for a timer
    /// while all are idle.
    pub(crate) fn check(&self, scheduler: &Scheduler) {
        let is_wanted = set_bits(self.sleeping).any(|p| scheduler.wants(p));
        assert!(
            !is_wanted || self.watching | self.woken != 0,
            "a thread is ready, and a processor sleeps that nobody has woken"
        );
        assert!(
            self.sleepers() < scheduler.known_processors()
                || self.first_timeout <= scheduler.next_timer(),
            "every processor sleeps past the next timer"
        );
    }

    pub(crate) fn site(&self, p: usize) -> SleepSite {
        self.sleepers[p].site
    }

    /// If true, the caller unparks it.
    pub(crate) fn wake_if_sleeping(&mut self, p: usize) -> bool {
        self.sleeping & 1 << p != 0 && self.wake(p) == p
    }

    /// Notes that `p` has been left with a spare that is asleep already.
    pub(crate) fn mark_asleep(&mut self, p: usize) {
        self.sleepers[p] = Sleeper { site: SleepSite::Futex, until: Time::NEVER };
        self.sleeping |= 1 << p;
    }

    /// An idle processor that has work to find, and whose owner can do without it unwoken.
    pub(crate) fn withdraw(&mut self, scheduler: &Scheduler) -> Option<usize> {
        let mut idle = set_bits(self.sleeping | self.woken);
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
        if watch && self.watching == 0 {
            let now = clock();
            self.take_sample(scheduler, now);
            self.watching = 1 << p;
            until = until.min(now + self.hand_off);
        } else if !std::mem::replace(&mut self.is_reactor_taken, true) {
            site = SleepSite::Reactor;
        }
        self.sleepers[p] = Sleeper { site, until };
        self.sleeping |= 1 << p;
        self.first_timeout = self.first_timeout.min(until);
        scheduler.take_wake_hints();
        self.seen_changes = scheduler.changes();
        (site, until)
    }

    /// Notes that `p` is awake, if it was not. The scheduler has been told the time, and its timers
    /// have fired.
    pub(crate) fn end_sleep(&mut self, p: usize, scheduler: &mut Scheduler) -> IdleAction {
        if (self.sleeping | self.woken) & 1 << p == 0 {
            return IdleAction::Join;
        }
        let was_forced = self.force_woken & 1 << p != 0;
        self.forget(p);
        self.begin_window(p, scheduler);
        if was_forced {
            scheduler.request_immediate_wake();
        }
        self.step_alone = None;
        let is_anyone_busy = (0..scheduler.processors()).any(|p| scheduler.running(p).is_some());
        if scheduler.is_wake_immediate() || !is_anyone_busy || p >= scheduler.processors() {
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
        scheduler.steps(p) - self.windows[p].own_steps >= WINDOW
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
        let old = self.windows[p];
        self.begin_window(p, scheduler);
        let new = self.windows[p];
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
        self.windows[p] = Window { start: scheduler.now(), own_steps, all_steps };
    }

    fn forget(&mut self, p: usize) {
        self.is_reactor_taken &= self.sleepers[p].site != SleepSite::Reactor;
        self.remove_sleeper(p);
        self.woken &= !(1 << p);
        self.force_woken &= !(1 << p);
    }

    #[inline(never)]
    fn force_wake(&mut self, scheduler: &Scheduler) -> Option<usize> {
        self.force_woken = self.woken;
        if self.woken.count_ones() >= scheduler.ready_count() {
            return None;
        }
        let p = set_bits(self.sleeping).find(|&p| scheduler.wants(p))?;
        self.force_woken |= 1 << p;
        Some(self.wake(p))
    }

    #[inline(never)]
    fn wake(&mut self, p: usize) -> usize {
        self.remove_sleeper(p);
        self.woken |= 1 << p;
        p
    }

    fn remove_sleeper(&mut self, p: usize) {
        self.sleeping &= !(1 << p);
        self.watching &= !(1 << p);
        let timeouts = set_bits(self.sleeping).map(|p| self.sleepers[p].until);
        self.first_timeout = timeouts.min().unwrap_or(Time::NEVER);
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

pub(crate) fn set_bits(mut set: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let first = (set != 0).then(|| set.trailing_zeros() as usize);
        set &= set.wrapping_sub(1);
        first
    })
}
