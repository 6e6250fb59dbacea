//! The Linux calls that the standard library does not offer.
//!
//! L1. Every pointer passed to the kernel is to a live value of the type and size that the call
//!     expects, or is null where the call allows that.
//! L2. The C structures used here are plain data, for which all zeroes are a valid value.

#![allow(unsafe_code)]

pub(crate) mod errno;
pub(crate) mod kernel_thread;
mod lock;
mod memory;
mod parker;
mod pi_futex;
pub(crate) mod procfs;
#[cfg(test)]
pub(crate) mod rerun;
pub(crate) mod seccomp;
pub(crate) mod signal;
pub(crate) mod stack;
pub(crate) mod usage;
mod user_timer;

// `parker` and `lock` take this and `PiFutex` from here, so that the models can give them others.
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use sched_policies::Time;

pub(crate) use self::lock::{FutexGuard, FutexLock};
pub(crate) use self::memory::discard_pages;
pub(crate) use self::parker::Parker;
use self::pi_futex::PiFutex;
pub(crate) use self::user_timer::{UserTimer, UserTimerSupport};

/// The system's monotonic clock. A signal handler may call it.
#[inline]
pub(crate) fn now() -> Time {
    Time::ZERO + cool_jazz_io_reactor::host::now()
}

/// The monotonic clock as of the kernel's last tick, which is several times quicker to read.
#[inline]
pub(crate) fn coarse_now() -> Duration {
    read_clock(libc::CLOCK_MONOTONIC_COARSE).unwrap_or_default()
}

/// Sleeps while `word` holds `value`, until woken or until `until`. It may return early.
pub(crate) fn futex_wait(word: &AtomicU32, value: u32, until: Time) {
    let time = timespec(until.as_nanos());
    let time = if until == Time::NEVER { std::ptr::null() } else { &raw const time };
    // Unlike a plain wait, this form takes an absolute time.
    let operation = libc::FUTEX_WAIT_BITSET | libc::FUTEX_PRIVATE_FLAG;
    // SAFETY: L1.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation, value, time, 0usize, !0u32) };
}

/// Wakes one kernel thread that sleeps on `word`.
pub(crate) fn futex_wake(word: &AtomicU32) {
    let operation = libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG;
    // SAFETY: L1.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation, 1) };
}

/// Keeps all memory of the process, present and future, in RAM once it has been touched.
pub(crate) fn lock_memory() -> std::io::Result<()> {
    // SAFETY: L1; the call takes no pointer.
    check(
        unsafe { libc::mlockall(libc::MCL_CURRENT | libc::MCL_FUTURE | libc::MCL_ONFAULT) }.into(),
    )
}

/// Runs `work`, and leaves `errno` as it was.
pub(crate) fn keeping_errno<R>(work: impl FnOnce() -> R) -> R {
    // SAFETY: L1; the C library gives the address of this kernel thread's own `errno`.
    let errno = unsafe { *libc::__errno_location() };
    let result = work();
    // SAFETY: as above.
    unsafe { *libc::__errno_location() = errno };
    result
}

/// `None` if there is no such clock.
fn read_clock(clock: libc::clockid_t) -> Option<Duration> {
    let mut time = timespec(0);
    // SAFETY: L1.
    let is_read = unsafe { libc::clock_gettime(clock, &mut time) } == 0;
    is_read.then(|| Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

fn timespec(nanos: u64) -> libc::timespec {
    libc::timespec { tv_sec: (nanos / 1_000_000_000) as _, tv_nsec: (nanos % 1_000_000_000) as _ }
}

/// For an `option` that takes a number. The C library reads five arguments, however many it is given.
fn prctl(option: libc::c_int, value: usize) -> libc::c_int {
    // SAFETY: L1; the call is given no pointer.
    unsafe { libc::prctl(option, value, 0usize, 0usize, 0usize) }
}

fn check(result: libc::c_long) -> std::io::Result<()> {
    if result < 0 { Err(std::io::Error::last_os_error()) } else { Ok(()) }
}

/// Runs `work` with `signals` blocked too. A signal handler may call it.
fn masking(signals: &libc::sigset_t, work: impl FnOnce()) {
    let mut before = *signals;
    // SAFETY: L1.
    unsafe { libc::pthread_sigmask(libc::SIG_BLOCK, signals, &mut before) };
    work();
    // SAFETY: L1.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &before, std::ptr::null_mut()) };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_update_is_lost_among_more_kernel_threads_than_cpus() {
        count_on_eight_threads(FutexLock::new(0));
        count_on_eight_threads(FutexLock::lending_priority(0));
    }

    fn count_on_eight_threads(lock: FutexLock<u64>) {
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| {
                    for round in 0..20_000 {
                        let mut count = lock.lock();
                        let seen = *count;
                        if round % 1_000 == 0 {
                            std::thread::yield_now();
                        }
                        *count = seen + 1;
                    }
                });
            }
        });
        assert_eq!(*lock.lock(), 160_000);
    }
}
