use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use super::HostLock;
use crate::platform::clock::TimerFd;

/// An alarm that is only ever moved earlier, which saves a system call for each timeout that is
/// renewed. Whoever hears it calls [`Bell::forget`], and only then works out when it is next needed.
pub(super) struct Bell {
    alarm: TimerFd,
    rings_at: HostLock<Option<Duration>>,
}

impl Bell {
    pub(super) fn new() -> io::Result<Bell> {
        Ok(Bell { alarm: TimerFd::new()?, rings_at: HostLock::default() })
    }

    pub(super) fn ring_by(&self, at: Duration) {
        let mut rings_at = self.rings_at.lock();
        if rings_at.is_none_or(|sooner| at < sooner) {
            *rings_at = Some(at);
            self.alarm.set(Some(at)).expect("the alarm's descriptor stays open");
        }
    }

    /// Notes that it has rung. Its descriptor stays readable until it is set again.
    pub(super) fn forget(&self) {
        *self.rings_at.lock() = None;
    }

    /// As `forget`, for a listener that sees levels and not edges.
    pub(super) fn silence(&self) {
        let mut rings_at = self.rings_at.lock();
        *rings_at = None;
        self.alarm.set(None).expect("the alarm's descriptor stays open");
    }
}

impl AsRawFd for Bell {
    fn as_raw_fd(&self) -> RawFd {
        self.alarm.as_raw_fd()
    }
}
