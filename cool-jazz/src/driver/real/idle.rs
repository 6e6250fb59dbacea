//! When idle processors are woken, and when they join in.
//!
//! Waking a kernel thread costs as much as a hundred messages, and two processors that pass short
//! messages through one lock are slower than one. So work that a handler makes ready is first left
//! to its own processor, while one idle processor *watches*: it looks once a hand-off time, and
//! joins if steps are long or a thread has waited a whole period. While joining keeps proving futile,
//! it waits for more periods. Work made ready by a timer or a
//! foreign kernel thread wakes a processor at once.

use std::time::Duration;

use sched_policies::Time;

use crate::platform;
use crate::scheduler::Scheduler;

/// Sets of processors are bit masks.
pub(crate) const MAX_PROCESSORS: usize = 64;

/// Steps shorter than this, on average, gain nothing from a second processor.
const SHORT_STEP: Duration = Duration::from_nanos(400);

/// How many steps a processor takes between looks at whether it is doing any good.
const WINDOW: u64 = 128;

/// The most looks that a watcher lets pass because joining has not helped.
const MOST_PATIENCE: u32 = 16;

/// Where an idle processor's holder sleeps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Bed {
    /// Only one at a time can.
    Reactor,
    Futex,
}

pub(super) struct Idle {
    hand_off: Duration,
    sleepers: [Sleeper; MAX_PROCESSORS],
    windows: [Window; MAX_PROCESSORS],
    sleeping: u64,
    /// Those whose bell has been rung, and that have yet to take the lock.
    roused: u64,
    /// Those of the roused that are to take work without first judging whether it is worth it.
    summoned: u64,
    /// The one of the sleeping that watches.
    watching: u64,
    is_reactor_taken: bool,
    /// When the first of the sleeping wakes by itself.
    first_waking: Time,
    seen_changes: u64,
    last_look: Look,
    /// How long a step took just before the watcher joined for the sake of threads that had waited.
    step_alone: Option<Duration>,
    /// How many looks it lets pass before it does that again, and how many it has.
    patience: u32,
    looks_passed: u32,
}

#[derive(Clone, Copy)]
struct Sleeper {
    bed: Bed,
    until: Time,
}

#[derive(Clone, Copy)]
struct Look {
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
pub(super) enum Advice {
    Join,
    Watch,
    Sleep,
}

impl Idle {
    pub(super) fn new(hand_off: Duration) -> Idle {
        Idle {
            hand_off,
            sleepers: [Sleeper { bed: Bed::Futex, until: Time::NEVER }; MAX_PROCESSORS],
            windows: [Window { start: Time::ZERO, own_steps: 0, all_steps: 0 }; MAX_PROCESSORS],
            sleeping: 0,
            roused: 0,
            summoned: 0,
            watching: 0,
            is_reactor_taken: false,
            first_waking: Time::NEVER,
            seen_changes: 0,
            last_look: Look { at: Time::ZERO, steps: 0, changes: 0 },
            step_alone: None,
            patience: 0,
            looks_passed: 0,
        }
    }

    #[inline]
    pub(super) fn has_sleepers(&self) -> bool {
        self.sleeping | self.roused != 0
    }

    /// How many are asleep, and have not been roused.
    pub(super) fn sleepers(&self) -> usize {
        self.sleeping.count_ones() as usize
    }

    pub(super) fn is_reactor_taken(&self) -> bool {
        self.is_reactor_taken
    }

    pub(super) fn hand_off(&self) -> Duration {
        self.hand_off
    }

    /// When the watcher next looks. If there is one, work that a handler makes ready needs nobody woken.
    #[inline]
    pub(super) fn next_look(&self) -> Option<Time> {
        let is_watched = self.holds_back() && self.watching | self.roused != 0;
        is_watched.then(|| self.last_look.at + self.hand_off)
    }

    /// Whether short work is ever left to one processor.
    fn holds_back(&self) -> bool {
        !self.hand_off.is_zero()
    }

    /// Decides, as the lock is released, whose bell to ring. That one rouses the next in turn.
    #[inline]
    pub(super) fn rouse_if_needed(
        &mut self,
        scheduler: &mut Scheduler,
        is_on_processor: impl FnOnce() -> bool,
    ) -> Option<usize> {
        let wake_hints = scheduler.take_wake_hints();
        let changes = scheduler.changes();
        let is_changed = std::mem::replace(&mut self.seen_changes, changes) != changes;
        if scheduler.ready_count() > 0 {
            if wake_hints.is_wake_immediate
                || (is_changed && (!is_on_processor() || !self.holds_back()))
            {
                if let Some(p) = self.summon(scheduler) {
                    return Some(p);
                }
            } else if self.watching | self.roused == 0
                && let Some(p) = members(self.sleeping).find(|&p| scheduler.wants(p))
            {
                self.begin_look(scheduler, platform::now());
                return Some(self.rouse(p));
            }
        }
        if wake_hints.needs_timer_check
            && self.roused == 0
            && scheduler.next_timer() < self.first_waking
        {
            return members(self.sleeping).next().map(|p| self.rouse(p));
        }
        None
    }

    /// Asserts that somebody will come for a thread that an idle processor could run, and for a timer
    /// while all are idle.
    pub(super) fn check(&self, scheduler: &Scheduler) {
        let is_wanted = members(self.sleeping).any(|p| scheduler.wants(p));
        assert!(
            !is_wanted || self.watching | self.roused != 0,
            "a thread is ready, and a processor sleeps that nobody has woken"
        );
        assert!(
            self.sleepers() < scheduler.known_processors()
                || self.first_waking <= scheduler.next_timer(),
            "every processor sleeps past the next timer"
        );
    }

    pub(super) fn bed(&self, p: usize) -> Bed {
        self.sleepers[p].bed
    }

    /// If true, the caller rings its bell.
    pub(super) fn rouse_if_sleeping(&mut self, p: usize) -> bool {
        self.sleeping & 1 << p != 0 && self.rouse(p) == p
    }

    /// Notes that `p` has been left with a spare that is asleep already.
    pub(super) fn lie_in(&mut self, p: usize) {
        self.sleepers[p] = Sleeper { bed: Bed::Futex, until: Time::NEVER };
        self.sleeping |= 1 << p;
    }

    /// An idle processor that has work to find, and whose holder can do without it unwoken.
    pub(super) fn withdraw(&mut self, scheduler: &Scheduler) -> Option<usize> {
        let mut idle = members(self.sleeping | self.roused);
        let p = idle.find(|&p| self.bed(p) == Bed::Futex && scheduler.wants(p))?;
        self.forget(p);
        Some(p)
    }

    /// Notes that `p` goes to sleep, and tells it where and until when.
    pub(super) fn lie_down(
        &mut self,
        p: usize,
        scheduler: &mut Scheduler,
        watch: bool,
    ) -> (Bed, Time) {
        let next_timer = scheduler.next_timer();
        let mut until = if next_timer < self.first_waking { next_timer } else { Time::NEVER };
        let mut bed = Bed::Futex;
        if watch && self.watching == 0 {
            let now = platform::now();
            self.begin_look(scheduler, now);
            self.watching = 1 << p;
            until = until.min(now + self.hand_off);
        } else if !std::mem::replace(&mut self.is_reactor_taken, true) {
            bed = Bed::Reactor;
        }
        self.sleepers[p] = Sleeper { bed, until };
        self.sleeping |= 1 << p;
        self.first_waking = self.first_waking.min(until);
        scheduler.take_wake_hints();
        self.seen_changes = scheduler.changes();
        (bed, until)
    }

    /// Notes that `p` is awake, if it was not. The scheduler has been told the time, and its timers have rung.
    pub(super) fn get_up(&mut self, p: usize, scheduler: &mut Scheduler) -> Advice {
        if (self.sleeping | self.roused) & 1 << p == 0 {
            return Advice::Join;
        }
        let was_summoned = self.summoned & 1 << p != 0;
        self.forget(p);
        self.begin_window(p, scheduler);
        if was_summoned {
            scheduler.request_immediate_wake();
        }
        self.step_alone = None;
        let is_anyone_busy = (0..scheduler.processors()).any(|p| scheduler.running(p).is_some());
        if scheduler.is_wake_immediate() || !is_anyone_busy || p >= scheduler.processors() {
            return Advice::Join;
        }
        let period = scheduler.now() - self.last_look.at;
        let steps = (total_steps(scheduler) - self.last_look.steps).min(u32::MAX.into()) as u32;
        let is_starving = period >= self.hand_off && scheduler.has_stale_threads();
        if !is_starving {
            self.patience = 0;
        }
        self.looks_passed += 1;
        let are_long = SHORT_STEP * steps < period;
        if scheduler.wants(p) && (are_long || (is_starving && self.looks_passed > self.patience)) {
            (self.step_alone, self.looks_passed) = ((!are_long).then(|| period / steps.max(1)), 0);
            Advice::Join
        } else if scheduler.changes() != self.last_look.changes || scheduler.wants(p) {
            Advice::Watch
        } else {
            Advice::Sleep
        }
    }

    #[inline]
    pub(super) fn is_window_over(&self, p: usize, scheduler: &Scheduler) -> bool {
        scheduler.steps(p) - self.windows[p].own_steps >= WINDOW
    }

    /// Ends the window of `p`, and tells whether it has only been fighting another for the lock.
    pub(super) fn should_step_down(&mut self, p: usize, scheduler: &mut Scheduler) -> bool {
        let is_other_running = |other| other != p && scheduler.running(other).is_some();
        let has_rival = self.holds_back() && (0..scheduler.processors()).any(is_other_running);
        if has_rival {
            scheduler.set_time(platform::now());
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
        let is_futile = has_rival
            && (is_under(SHORT_STEP, own_steps)
                || self.step_alone.is_some_and(is_worse_than_alone))
            && all_steps - own_steps >= WINDOW / 16
            && !scheduler.has_affinities();
        if is_futile {
            self.patience = MOST_PATIENCE.min(2 * self.patience + 1);
        }
        is_futile
    }

    fn begin_window(&mut self, p: usize, scheduler: &Scheduler) {
        let (own_steps, all_steps) = (scheduler.steps(p), total_steps(scheduler));
        self.windows[p] = Window { start: scheduler.now(), own_steps, all_steps };
    }

    fn forget(&mut self, p: usize) {
        self.is_reactor_taken &= self.sleepers[p].bed != Bed::Reactor;
        self.remove_sleeper(p);
        self.roused &= !(1 << p);
        self.summoned &= !(1 << p);
    }

    #[inline(never)]
    fn summon(&mut self, scheduler: &Scheduler) -> Option<usize> {
        self.summoned = self.roused;
        if self.roused.count_ones() >= scheduler.ready_count() {
            return None;
        }
        let p = members(self.sleeping).find(|&p| scheduler.wants(p))?;
        self.summoned |= 1 << p;
        Some(self.rouse(p))
    }

    #[inline(never)]
    fn rouse(&mut self, p: usize) -> usize {
        self.remove_sleeper(p);
        self.roused |= 1 << p;
        p
    }

    fn remove_sleeper(&mut self, p: usize) {
        self.sleeping &= !(1 << p);
        self.watching &= !(1 << p);
        let wakings = members(self.sleeping).map(|p| self.sleepers[p].until);
        self.first_waking = wakings.min().unwrap_or(Time::NEVER);
    }

    #[inline(never)]
    fn begin_look(&mut self, scheduler: &mut Scheduler, at: Time) {
        scheduler.begin_watch_period();
        self.last_look = Look { at, steps: total_steps(scheduler), changes: scheduler.changes() };
    }
}

fn total_steps(scheduler: &Scheduler) -> u64 {
    (0..scheduler.known_processors()).map(|p| scheduler.steps(p)).sum()
}

pub(super) fn members(mut set: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let first = (set != 0).then(|| set.trailing_zeros() as usize);
        set &= set.wrapping_sub(1);
        first
    })
}
