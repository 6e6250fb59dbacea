//! The scheduler's lock: a futex that is released by a plain store.
//!
//! An atomic exchange to release it would double its cost, which is a quarter of a hop. Without
//! one, the holder can miss a waiter that falls asleep within the same few nanoseconds, so waiters
//! sleep with a timeout. Mutual exclusion does not depend on that.
//!
//! A lock that lends its waiters' kernel priority is a [`PiFutex`] instead. It is set up so that
//! locking and unlocking always take the cold paths, and so costs the plain lock nothing.
//!
//! K1. Only the kernel thread that changed `is_locked` from 0 to 1, or that holds the `PiFutex` if
//!     there is one, has a `FutexGuard`, and only a guard reaches the value. Taking either acquires
//!     what the last guard's drop released.
//! K2. With a `PiFutex`, `free` is a value that `is_locked` never has, and `sleepers` stays at 1.

#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::Duration;

use super::{AtomicU32, PiFutex, futex_wait, futex_wake, now};

/// The lock is held for tens of nanoseconds, and sleeping on it costs microseconds. The pauses
/// grow, so that a holder with more to do keeps the scheduler's data in its cache.
const PAUSES: [u32; 16] = [1, 2, 4, 8, 16, 32, 64, 64, 64, 32, 32, 32, 16, 16, 16, 16];
const MAX_SLEEP: Duration = Duration::from_micros(500);

pub(crate) struct FutexLock<T> {
    is_locked: AtomicU32,
    /// The value of `is_locked` at which it can be taken.
    free: u32,
    sleepers: AtomicU32,
    pi_futex: Option<PiFutex>,
    value: UnsafeCell<T>,
}

// SAFETY: K1 and K2 give the value to one kernel thread at a time.
unsafe impl<T: Send> Sync for FutexLock<T> {}

pub(crate) struct FutexGuard<'a, T>(&'a FutexLock<T>, PhantomData<&'a mut T>);

impl<T> FutexLock<T> {
    pub(crate) const fn new(value: T) -> FutexLock<T> {
        FutexLock {
            is_locked: AtomicU32::new(0),
            free: 0,
            sleepers: AtomicU32::new(0),
            pi_futex: None,
            value: UnsafeCell::new(value),
        }
    }

    /// A lock that lends kernel priority, if the system offers that. Its guards must be dropped on
    /// the kernel thread that took them.
    pub(crate) fn lending_priority(value: T) -> FutexLock<T> {
        let lock = FutexLock::new(value);
        match PiFutex::new() {
            None => lock,
            pi_futex => FutexLock { free: u32::MAX, sleepers: AtomicU32::new(1), pi_futex, ..lock },
        }
    }

    #[inline(always)]
    pub(crate) fn lock(&self) -> FutexGuard<'_, T> {
        if !self.try_lock() {
            self.lock_contended();
        }
        FutexGuard(self, PhantomData)
    }

    #[inline(always)]
    fn try_lock(&self) -> bool {
        self.is_locked.compare_exchange(self.free, 1, Acquire, Relaxed).is_ok()
    }

    #[cold]
    fn lock_contended(&self) {
        if let Some(futex) = &self.pi_futex {
            if !futex.try_lock() && !spin(|| futex.try_lock()) {
                futex.lock();
            }
            return;
        }
        while !spin(|| self.is_locked.load(Relaxed) == 0 && self.try_lock()) {
            self.sleepers.fetch_add(1, SeqCst);
            futex_wait(&self.is_locked, 1, now() + MAX_SLEEP);
            // A waker takes the count. After a timeout it stays, and costs one needless wake.
        }
    }

    #[cold]
    fn wake_sleeper(&self) {
        if let Some(futex) = &self.pi_futex {
            futex.unlock();
        } else if self.sleepers.fetch_update(SeqCst, SeqCst, |count| count.checked_sub(1)).is_ok() {
            futex_wake(&self.is_locked);
        }
    }
}

/// False if `try_lock` has failed after every pause.
#[inline(always)]
fn spin(try_lock: impl Fn() -> bool) -> bool {
    PAUSES.into_iter().any(|pauses| {
        (0..pauses).for_each(|_| std::hint::spin_loop());
        try_lock()
    })
}

impl<T> Drop for FutexGuard<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.is_locked.store(0, Release);
        if self.0.sleepers.load(Relaxed) != 0 {
            self.0.wake_sleeper();
        }
    }
}

impl<T> Deref for FutexGuard<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: K1.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for FutexGuard<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: K1, and the guard is borrowed uniquely.
        unsafe { &mut *self.0.value.get() }
    }
}
