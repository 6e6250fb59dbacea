//! When idle processors are woken, and when they join in.
//!
//! Waking a kernel thread costs as much as a hundred messages, and two processors that pass short
//! messages through one lock are slower than one. So work that a handler makes ready is first left
//! to its own processor, while one idle processor *watches*: it looks once a hand-off time, and
//! joins if steps are long or a thread has waited a whole period. Work made ready by a timer or a
//! foreign kernel thread wakes a processor at once.

use std::time::Duration;

use sched_policies::Time;

use super::bells::Bed;
use crate::scheduler::Scheduler;
use crate::sys;

/// Sets of processors are bit masks.
pub(crate) const MAX_PROCESSORS: usize = 64;

/// Steps shorter than this, on average, gain nothing from a second processor.
pub(super) const SHORT_STEP: Duration = Duration::from_nanos(400);

pub(crate) struct Idle {
    hand_off: Duration,
    sleepers: Vec<Sleeper>,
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

/// What a processor that has woken should do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Advice {
    Join,
    Watch,
    Sleep,
}

impl Idle {
    pub(crate) fn new(processors: usize, hand_off: Duration) -> Idle {
        Idle {
            hand_off,
            sleepers: vec![Sleeper { bed: Bed::Reactor, until: Time::NEVER }; processors],
            sleeping: 0,
            roused: 0,
            summoned: 0,
            watching: 0,
            is_reactor_taken: false,
            first_waking: Time::NEVER,
            seen_changes: 0,
            last_look: Look { at: Time::ZERO, steps: 0, changes: 0 },
        }
    }

    #[inline]
    pub(crate) fn has_sleepers(&self) -> bool {
        self.sleeping | self.roused != 0
    }

    /// Whether short work is ever left to one processor.
    pub(super) fn holds_back(&self) -> bool {
        !self.hand_off.is_zero()
    }

    /// Decides, as the lock is released, whose bell to ring. That one rouses the next in turn.
    #[inline]
    pub(crate) fn rouse_if_needed(
        &mut self,
        scheduler: &mut Scheduler,
        is_on_processor: impl FnOnce() -> bool,
    ) -> Option<Bed> {
        let news = scheduler.take_news();
        let changes = scheduler.changes();
        let is_changed = std::mem::replace(&mut self.seen_changes, changes) != changes;
        if scheduler.ready_count() > 0 {
            if news.is_hurried || (is_changed && (!is_on_processor() || !self.holds_back())) {
                return self.summon(scheduler);
            }
            if self.watching | self.roused == 0
                && let Some(p) = members(self.sleeping).find(|&p| scheduler.wants(p))
            {
                self.begin_look(scheduler, sys::now());
                return Some(self.rouse(p));
            }
        }
        if news.timer_unattended && self.roused == 0 && scheduler.next_timer() < self.first_waking {
            return members(self.sleeping).next().map(|p| self.rouse(p));
        }
        None
    }

    /// Rouses every sleeper, for the shutdown.
    pub(crate) fn rouse_all(&mut self) -> Vec<Bed> {
        members(self.sleeping).map(|p| self.rouse(p)).collect()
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
        let mut bed = Bed::Futex(p);
        if watch && self.watching == 0 {
            let now = sys::now();
            self.begin_look(scheduler, now);
            self.watching = 1 << p;
            until = until.min(now + self.hand_off);
        } else if !std::mem::replace(&mut self.is_reactor_taken, true) {
            bed = Bed::Reactor;
        }
        self.sleepers[p] = Sleeper { bed, until };
        self.sleeping |= 1 << p;
        self.first_waking = self.first_waking.min(until);
        scheduler.take_news();
        self.seen_changes = scheduler.changes();
        (bed, until)
    }

    /// Notes that `p` is awake. The scheduler has been told the time, and its timers have rung.
    pub(super) fn get_up(&mut self, p: usize, scheduler: &mut Scheduler) -> Advice {
        let was_summoned = self.summoned & 1 << p != 0;
        self.is_reactor_taken &= self.sleepers[p].bed != Bed::Reactor;
        self.remove_sleeper(p);
        self.roused &= !(1 << p);
        self.summoned &= !(1 << p);
        if was_summoned {
            scheduler.hurry();
        }
        let is_anyone_busy = (0..scheduler.processors()).any(|p| scheduler.running(p).is_some());
        if scheduler.is_hurried() || !is_anyone_busy {
            return Advice::Join;
        }
        let period = scheduler.now() - self.last_look.at;
        let steps = (total_steps(scheduler) - self.last_look.steps).min(u32::MAX.into()) as u32;
        let is_starving = period >= self.hand_off && scheduler.has_stale_threads();
        if scheduler.wants(p) && (is_starving || SHORT_STEP * steps < period) {
            Advice::Join
        } else if scheduler.changes() != self.last_look.changes || scheduler.wants(p) {
            Advice::Watch
        } else {
            Advice::Sleep
        }
    }

    fn summon(&mut self, scheduler: &Scheduler) -> Option<Bed> {
        self.summoned = self.roused;
        if self.roused.count_ones() >= scheduler.ready_count() {
            return None;
        }
        let p = members(self.sleeping).find(|&p| scheduler.wants(p))?;
        self.summoned |= 1 << p;
        Some(self.rouse(p))
    }

    fn rouse(&mut self, p: usize) -> Bed {
        self.remove_sleeper(p);
        self.roused |= 1 << p;
        self.sleepers[p].bed
    }

    fn remove_sleeper(&mut self, p: usize) {
        self.sleeping &= !(1 << p);
        self.watching &= !(1 << p);
        let wakings = members(self.sleeping).map(|p| self.sleepers[p].until);
        self.first_waking = wakings.min().unwrap_or(Time::NEVER);
    }

    fn begin_look(&mut self, scheduler: &mut Scheduler, at: Time) {
        scheduler.begin_watch_period();
        self.last_look = Look { at, steps: total_steps(scheduler), changes: scheduler.changes() };
    }
}

pub(super) fn total_steps(scheduler: &Scheduler) -> u64 {
    (0..scheduler.processors()).map(|p| scheduler.steps(p)).sum()
}

fn members(mut set: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let first = (set != 0).then(|| set.trailing_zeros() as usize);
        set &= set.wrapping_sub(1);
        first
    })
}
