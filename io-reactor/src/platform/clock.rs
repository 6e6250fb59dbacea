//! The monotonic clock, and a descriptor that becomes readable at a time on it.
//!
//! C1. Every pointer passed to the kernel is to a live local of the type that the call expects,
//!     or is null where the call allows that.
//! C2. A descriptor that the kernel has just returned has no other owner.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::time::Duration;

const ZERO: libc::timespec = libc::timespec { tv_sec: 0, tv_nsec: 0 };

/// The time since the origin of the system's monotonic clock.
#[inline]
pub fn now() -> Duration {
    let mut time = ZERO;
    // SAFETY: C1. With this clock the call cannot fail.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// A timerfd. The timeout of a poll itself is rounded up to whole milliseconds.
#[derive(Debug)]
pub(crate) struct TimerFd(OwnedFd);

impl TimerFd {
    pub(crate) fn new() -> io::Result<TimerFd> {
        let flags = libc::TFD_CLOEXEC | libc::TFD_NONBLOCK;
        // SAFETY: C1; the call takes no pointer.
        match unsafe { libc::timerfd_create(libc::CLOCK_MONOTONIC, flags) } {
            -1 => Err(io::Error::last_os_error()),
            // SAFETY: C2.
            fd => Ok(TimerFd(unsafe { OwnedFd::from_raw_fd(fd) })),
        }
    }

    /// Fires once at `at`, or never. It also clears any earlier expiry.
    pub(crate) fn set(&self, at: Option<Duration>) -> io::Result<()> {
        // A time of zero would disarm it.
        let it_value = at.map_or(ZERO, |at| libc::timespec {
            tv_sec: at.as_secs().try_into().unwrap_or(i64::MAX),
            tv_nsec: at.max(Duration::from_nanos(1)).subsec_nanos().into(),
        });
        let spec = libc::itimerspec { it_interval: ZERO, it_value };
        let (fd, old) = (self.as_raw_fd(), std::ptr::null_mut());
        // SAFETY: C1.
        match unsafe { libc::timerfd_settime(fd, libc::TFD_TIMER_ABSTIME, &spec, old) } {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(()),
        }
    }
}

impl AsRawFd for TimerFd {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
