//! Whether a handler may be inside a system call that a signal would cut short. It is asked only where
//! there is no [user timer](crate::platform::UserTimer).
//!
//! The kernel does not tell that of a runnable kernel thread: a `poll` that has timed out, and not yet
//! returned, still gives `EINTR`. So this goes by what the handlers on an activation have done lately.
//! One that has slept, or spent much of its time in the kernel, is not signalled at once.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use sched_policies::Time;

use crate::platform::kernel_thread::{self, Tid};
use crate::platform::{self, procfs, usage};

/// For how long calls are expected after a sign of them, and after a signal has hit one all the same.
const MEMORY: Duration = Duration::from_millis(250);
const LONG_MEMORY: Duration = Duration::from_secs(60);

/// The kernel samples its share of the time at each tick, so that takes this long to measure.
const WINDOW: Duration = Duration::from_millis(100);

/// A sample or two in the kernel may be chance.
const CHANCE_NANOS: u64 = 8_000_000;

/// Its values are only hints, so they need no ordering.
#[derive(Default)]
pub(crate) struct CallHistory {
    /// The kernel's count of its sleeps, as of the last that was the runtime's own.
    sleeps: AtomicU64,
    /// It has yet to get back to user code, which takes it a system call or two.
    is_in_own_sleep: AtomicBool,
    expects_calls_until: AtomicU64,
    /// Its user and system time when the window began.
    window_start: [AtomicU64; 2],
}

impl CallHistory {
    /// For a new kernel thread.
    pub(super) fn reset(&self) {
        self.expects_calls_until.store(0, Relaxed);
        self.window_start.iter().for_each(|time| time.store(0, Relaxed));
    }

    /// The activation itself is about to sleep for a reason of the runtime's.
    pub(crate) fn before_own_sleep(&self) {
        self.note_sleeps(usage::sleeps());
        self.is_in_own_sleep.store(true, Relaxed);
    }

    pub(super) fn after_own_sleep(&self, sleeps: u64) {
        self.sleeps.store(sleeps, Relaxed);
        self.is_in_own_sleep.store(false, Relaxed);
    }

    pub(crate) fn note_interrupted_call(&self) {
        self.expect_calls(LONG_MEMORY);
    }

    pub(crate) fn expects_calls(&self) -> bool {
        platform::now() < Time::from_nanos(self.expects_calls_until.load(Relaxed))
    }

    /// Whether `tid`, whose history this is, has lately done nothing but compute.
    pub(super) fn has_only_computed(&self, tid: Tid) -> bool {
        !self.expects_calls()
            && self.is_mostly_in_user_code(tid)
            && (self.is_in_own_sleep.load(Relaxed)
                || procfs::sleeps(tid).is_some_and(|sleeps| self.note_sleeps(sleeps)))
    }

    /// True if there have been no others than the runtime's.
    fn note_sleeps(&self, sleeps: u64) -> bool {
        let has_slept = self.sleeps.swap(sleeps, Relaxed) != sleeps;
        if has_slept {
            self.expect_calls(MEMORY);
        }
        !has_slept
    }

    fn is_mostly_in_user_code(&self, tid: Tid) -> bool {
        let Some(times) = kernel_thread::user_and_system_time(tid) else { return false };
        let times = times.map(|time| time.as_nanos() as u64);
        let [user, system] =
            [0, 1].map(|i| times[i].saturating_sub(self.window_start[i].load(Relaxed)));
        // What is older than the window counts for less and less.
        let windows = (user + system) / WINDOW.as_nanos() as u64;
        if windows > 1 {
            self.window_start[0].store(times[0] - user / windows, Relaxed);
            self.window_start[1].store(times[1] - system / windows, Relaxed);
        }
        system.saturating_sub(CHANCE_NANOS) <= 2 * user
    }

    fn expect_calls(&self, duration: Duration) {
        self.expects_calls_until.fetch_max((platform::now() + duration).as_nanos(), Relaxed);
    }
}
