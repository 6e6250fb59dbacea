//! The scheduler's lock: a futex that is released by a plain store.
//!
//! An atomic exchange to release it would double its cost, which is a quarter of a hop. Without
//! one, the holder can miss a waiter that falls asleep within the same few nanoseconds, so waiters
//! sleep with a timeout. Mutual exclusion does not depend on that.
//!
//! K1. Only the kernel thread that changed `is_locked` from 0 to 1 has a `FutexGuard`, and only a guard
//!     reaches the value. The change acquires what the last guard's drop released.

#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::Duration;

use super::{AtomicU32, futex_wait, futex_wake, now};

/// The lock is held for tens of nanoseconds, and sleeping on it costs microseconds. The pauses
/// grow, so that a holder with more to do keeps the scheduler's data in its cache.
const PAUSES: [u32; 16] = [1, 2, 4, 8, 16, 32, 64, 64, 64, 32, 32, 32, 16, 16, 16, 16];
const MAX_SLEEP: Duration = Duration::from_micros(500);

pub(crate) struct FutexLock<T> {
    is_locked: AtomicU32,
    sleepers: AtomicU32,
    value: UnsafeCell<T>,
}

// SAFETY: K1 gives the value to one kernel thread at a time.
unsafe impl<T: Send> Sync for FutexLock<T> {}

pub(crate) struct FutexGuard<'a, T>(&'a FutexLock<T>, PhantomData<&'a mut T>);

impl<T> FutexLock<T> {
    pub(crate) const fn new(value: T) -> FutexLock<T> {
        FutexLock {
            is_locked: AtomicU32::new(0),
            sleepers: AtomicU32::new(0),
            value: UnsafeCell::new(value),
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
        self.is_locked.compare_exchange(0, 1, Acquire, Relaxed).is_ok()
    }

    #[cold]
    fn lock_contended(&self) {
        loop {
            for pauses in PAUSES {
                (0..pauses).for_each(|_| std::hint::spin_loop());
                if self.is_locked.load(Relaxed) == 0 && self.try_lock() {
                    return;
                }
            }
            self.sleepers.fetch_add(1, SeqCst);
            futex_wait(&self.is_locked, 1, now() + MAX_SLEEP);
            // A waker takes the count. After a timeout it stays, and costs one needless wake.
        }
    }

    #[cold]
    fn wake_sleeper(&self) {
        if self.sleepers.fetch_update(SeqCst, SeqCst, |count| count.checked_sub(1)).is_ok() {
            futex_wake(&self.is_locked);
        }
    }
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
