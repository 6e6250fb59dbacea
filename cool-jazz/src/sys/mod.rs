//! The Linux calls that the standard library does not offer.
//!
//! L1. Every pointer passed to the kernel is to a live value of the type that the call expects,
//!     or is null where the call allows that.

#![allow(unsafe_code)]

use std::sync::atomic::AtomicU32;

use sched_policies::Time;

/// The system's monotonic clock.
#[inline]
pub(crate) fn now() -> Time {
    Time::ZERO + cool_jazz_io_reactor::now()
}

/// Sleeps while `word` holds `value`, until woken or until `until`. It may return early.
pub(crate) fn futex_wait(word: &AtomicU32, value: u32, until: Time) {
    let time = libc::timespec {
        tv_sec: (until.as_nanos() / 1_000_000_000) as _,
        tv_nsec: (until.as_nanos() % 1_000_000_000) as _,
    };
    let time = if until == Time::NEVER { std::ptr::null() } else { &raw const time };
    // Unlike a plain wait, this form takes an absolute time.
    let operation = libc::FUTEX_WAIT_BITSET | libc::FUTEX_PRIVATE_FLAG;
    // SAFETY: L1.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation, value, time, 0usize, !0u32) };
}

pub(crate) fn futex_wake(word: &AtomicU32) {
    let operation = libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG;
    // SAFETY: L1.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation, i32::MAX) };
}

/// Stops the kernel from delaying this kernel thread's timeouts, by 50 µs, to merge them.
pub(crate) fn remove_timer_slack() {
    // SAFETY: L1; the call takes no pointer.
    unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, 1 as libc::c_ulong) };
}
