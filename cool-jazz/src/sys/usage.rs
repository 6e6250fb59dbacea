//! What the calling kernel thread has used.

use std::time::Duration;

pub(crate) fn cpu_time() -> Duration {
    let mut time = super::timespec(0);
    // SAFETY: L1. With this clock the call cannot fail.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// How often it has given up its CPU of its own accord.
pub(crate) fn sleeps() -> u64 {
    // SAFETY: L2.
    let mut usage: libc::rusage = unsafe { std::mem::zeroed() };
    // SAFETY: L1. If it fails, the count stays at zero.
    unsafe { libc::getrusage(libc::RUSAGE_THREAD, &mut usage) };
    usage.ru_nvcsw as u64
}
