//! The wake path: the parker that a kernel thread sleeps on, and the scheduler's lock.

#[expect(dead_code, reason = "the kernel's part of a lock that lends priority has no model")]
#[path = "../platform/lock.rs"]
mod lock;
#[allow(dead_code, reason = "the models have no signals")]
#[path = "../platform/parker.rs"]
mod parker;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use loom::cell::Cell;
use loom::sync::atomic::AtomicBool;
use sched_policies::Time;

use self::lock::FutexLock;
pub(super) use self::parker::Parker;
use super::atomic::{AtomicU32, futex_wait, futex_wake};
use super::{outcomes, spawn};

/// The models' system offers none.
enum PiFutex {}

impl PiFutex {
    fn new() -> Option<PiFutex> {
        None
    }

    fn try_lock(&self) -> bool {
        match *self {}
    }

    fn lock(&self) {}

    fn unlock(&self) {}
}

fn now() -> Time {
    Time::ZERO
}

/// A parker that can be shared.
pub(super) fn parker() -> Parker {
    let parker = Parker::default();
    parker.take_token();
    parker
}

/// loom fails any two uses of the cell of which neither is ordered before the other.
fn counter() -> FutexLock<Cell<u32>> {
    let lock = FutexLock::new(Cell::new(0));
    drop(lock.lock());
    lock
}

fn count(lock: &FutexLock<Cell<u32>>) -> u32 {
    let count = lock.lock();
    count.replace(count.get() + 1)
}

#[test]
fn no_unpark_is_lost_and_each_shows_what_came_before_it() {
    let sleeps = outcomes(Some(2), || {
        let shared = Arc::new((parker(), [AtomicBool::new(false), AtomicBool::new(false)]));
        for unparker in 0..2 {
            spawn(&shared, move |(parker, events)| {
                events[unparker].store(true, Relaxed);
                parker.unpark();
            });
        }
        let (parker, events) = &*shared;
        let is_all_told = || events.iter().all(|it| it.load(Relaxed));
        std::iter::from_fn(|| (!is_all_told()).then(|| parker.park_until(Time::NEVER))).count()
    });
    assert!(sleeps.contains(&1) && sleeps.contains(&2), "{sleeps:?}");
}

#[test]
fn an_unpark_that_meets_a_timeout_counts_once() {
    let was_in_time = outcomes(None, || {
        let parker = Arc::new(parker());
        let unparker = spawn(&parker, Parker::unpark);
        let was_in_time = parker.park_until(now());
        unparker.join().unwrap();
        assert_ne!(parker.take_token(), was_in_time);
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
fn a_sleeper_finds_the_work_that_was_queued_before_it_was_unparked() {
    let sleeps = outcomes(Some(2), || {
        let shared = Arc::new((counter(), parker()));
        spawn(&shared, |(work, parker)| {
            count(work);
            parker.unpark();
        });
        let (work, parker) = &*shared;
        let has_work = || work.lock().get() > 0;
        std::iter::from_fn(|| (!has_work()).then(|| parker.park_until(Time::NEVER))).count()
    });
    assert_eq!(sleeps, [0, 1]);
}
