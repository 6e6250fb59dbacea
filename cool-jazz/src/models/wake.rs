//! The wake path: the flag that a kernel thread sleeps on, and the scheduler's lock.

#[path = "../sys/flag.rs"]
mod flag;
#[path = "../sys/lock.rs"]
mod lock;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use loom::cell::Cell;
use loom::sync::atomic::AtomicBool;
use sched_policies::Time;

pub(super) use self::flag::Flag;
use self::lock::Lock;
use super::atomic::{AtomicU32, futex_wait, futex_wake};
use super::{outcomes, spawn};

fn now() -> Time {
    Time::ZERO
}

/// A flag that can be shared.
pub(super) fn flag() -> Flag {
    let flag = Flag::default();
    flag.lower();
    flag
}

/// loom fails any two uses of the cell of which neither is ordered before the other.
fn counter() -> Lock<Cell<u32>> {
    let lock = Lock::new(Cell::new(0));
    drop(lock.lock());
    lock
}

fn count(lock: &Lock<Cell<u32>>) -> u32 {
    let count = lock.lock();
    count.replace(count.get() + 1)
}

#[test]
fn no_raise_is_lost_and_each_shows_what_came_before_it() {
    let sleeps = outcomes(Some(2), || {
        let shared = Arc::new((flag(), [AtomicBool::new(false), AtomicBool::new(false)]));
        for raiser in 0..2 {
            spawn(&shared, move |(flag, news)| {
                news[raiser].store(true, Relaxed);
                flag.raise();
            });
        }
        let (flag, news) = &*shared;
        let is_all_told = || news.iter().all(|it| it.load(Relaxed));
        std::iter::from_fn(|| (!is_all_told()).then(|| flag.wait(Time::NEVER))).count()
    });
    assert!(sleeps.contains(&1) && sleeps.contains(&2), "{sleeps:?}");
}

#[test]
fn a_raise_that_meets_a_timeout_counts_once() {
    let was_in_time = outcomes(None, || {
        let flag = Arc::new(flag());
        let raiser = spawn(&flag, Flag::raise);
        let was_in_time = flag.wait(now());
        raiser.join().unwrap();
        assert_ne!(flag.lower(), was_in_time);
        was_in_time
    });
    assert_eq!(was_in_time, [false, true]);
}

#[test]
fn the_lock_has_one_holder_and_strands_no_waiter() {
    let turns = outcomes(Some(2), || {
        let lock = Arc::new(counter());
        let other = spawn(&lock, count);
        count(&lock);
        let turn = other.join().unwrap();
        assert_eq!(count(&lock), 2);
        turn
    });
    assert_eq!(turns, [0, 1]);
}

#[test]
fn a_sleeper_finds_the_work_that_was_queued_before_its_bell_rang() {
    let sleeps = outcomes(Some(2), || {
        let shared = Arc::new((counter(), flag()));
        spawn(&shared, |(work, bell)| {
            count(work);
            bell.raise();
        });
        let (work, bell) = &*shared;
        let has_work = || work.lock().get() > 0;
        std::iter::from_fn(|| (!has_work()).then(|| bell.wait(Time::NEVER))).count()
    });
    assert_eq!(sleeps, [0, 1]);
}
