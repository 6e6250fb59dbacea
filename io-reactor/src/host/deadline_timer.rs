use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use crate::lock::HostLock;
use crate::platform::clock::TimerFd;

/// A timer that is only ever moved earlier, which saves a system call for each timeout that is
/// renewed. Whoever sees it fire calls [`DeadlineTimer::note_fired`], and only then works out when
/// it is next needed.
pub(super) struct DeadlineTimer {
    timer_fd: TimerFd,
    fires_at: HostLock<Option<Duration>>,
}

impl DeadlineTimer {
    pub(super) fn new() -> io::Result<DeadlineTimer> {
        Ok(DeadlineTimer { timer_fd: TimerFd::new()?, fires_at: HostLock::default() })
    }

    pub(super) fn wake_by(&self, at: Duration) {
        let mut fires_at = self.fires_at.lock();
        if fires_at.is_none_or(|sooner| at < sooner) {
            *fires_at = Some(at);
            self.timer_fd.set(Some(at)).expect("the timer's descriptor stays open");
        }
    }

    /// Notes that it has fired. Its descriptor stays readable until it is set again.
    pub(super) fn note_fired(&self) {
        *self.fires_at.lock() = None;
    }

    /// As `note_fired`, for a poller that sees levels and not edges.
    pub(super) fn disarm(&self) {
        let mut fires_at = self.fires_at.lock();
        *fires_at = None;
        self.timer_fd.set(None).expect("the timer's descriptor stays open");
    }
}

impl AsRawFd for DeadlineTimer {
    fn as_raw_fd(&self) -> RawFd {
        self.timer_fd.as_raw_fd()
    }
}
