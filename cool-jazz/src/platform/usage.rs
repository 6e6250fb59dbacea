//! What the calling kernel thread has used.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

/// Further kernel threads open their file for each reading, so as to leave the program its own.
const MAX_OPEN_FILES: usize = 32;

static OPEN_FILES: AtomicUsize = AtomicUsize::new(0);

pub(crate) fn cpu_time() -> Duration {
    super::read_clock(libc::CLOCK_THREAD_CPUTIME_ID).unwrap_or_default()
}

/// That of all its fellows too.
pub(crate) fn process_cpu_time() -> Duration {
    super::read_clock(libc::CLOCK_PROCESS_CPUTIME_ID).unwrap_or_default()
}

/// How often it has given up its CPU of its own accord.
pub(crate) fn sleeps() -> u64 {
    sleeps_and_cpu_time().0
}

/// Both by one call. The time is as of its last wake, or the kernel's last tick.
pub(crate) fn sleeps_and_cpu_time() -> (u64, Duration) {
    // SAFETY: L2.
    let mut usage: libc::rusage = unsafe { std::mem::zeroed() };
    // SAFETY: L1. If it fails, the count stays at zero.
    unsafe { libc::getrusage(libc::RUSAGE_THREAD, &mut usage) };
    let micros = |time: libc::timeval| time.tv_sec as u64 * 1_000_000 + time.tv_usec as u64;
    (usage.ru_nvcsw as u64, Duration::from_micros(micros(usage.ru_utime) + micros(usage.ru_stime)))
}

/// The scheduler statistics of the kernel thread that first reads them.
pub(crate) struct Schedstat {
    file: Option<File>,
}

impl Schedstat {
    pub(crate) const fn new() -> Schedstat {
        Schedstat { file: None }
    }

    /// The time spent runnable without a CPU, if the kernel tells.
    pub(crate) fn run_delay(&mut self) -> Option<Duration> {
        let (mut text, mut temporary) = ([0; 80], None);
        if self.file.is_none() {
            let file = File::open("/proc/thread-self/schedstat").ok()?;
            let count = |open| (open < MAX_OPEN_FILES).then_some(open + 1);
            let may_keep = OPEN_FILES.fetch_update(Relaxed, Relaxed, count).is_ok();
            *(if may_keep { &mut self.file } else { &mut temporary }) = Some(file);
        }
        let length = self.file.as_ref().or(temporary.as_ref())?.read_at(&mut text, 0).ok()?;
        let nanos = str::from_utf8(&text[..length]).ok()?.split(' ').nth(1)?.parse().ok()?;
        Some(Duration::from_nanos(nanos))
    }
}

impl Drop for Schedstat {
    fn drop(&mut self) {
        OPEN_FILES.fetch_sub(self.file.iter().count(), Relaxed);
    }
}
