//! What the calling kernel thread has used.

use std::time::Duration;

pub(crate) fn cpu_time() -> Duration {
    super::read_clock(libc::CLOCK_THREAD_CPUTIME_ID).unwrap_or_default()
}

/// How often it has given up its CPU of its own accord.
pub(crate) fn sleeps() -> u64 {
    // SAFETY: L2.
    let mut usage: libc::rusage = unsafe { std::mem::zeroed() };
    // SAFETY: L1. If it fails, the count stays at zero.
    unsafe { libc::getrusage(libc::RUSAGE_THREAD, &mut usage) };
    usage.ru_nvcsw as u64
}
