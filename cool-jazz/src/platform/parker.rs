use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Wake;

use sched_policies::Time;

use super::{AtomicU32, futex_wait, futex_wake};

const EMPTY: u32 = 0;
const NOTIFIED: u32 = 1;
const PARKED: u32 = 2;

/// Parks one kernel thread until its token is set, as `std::thread::park` does. It is also a waker,
/// and a signal handler may use it.
#[derive(Default)]
pub(crate) struct Parker(AtomicU32);

impl Parker {
    /// Clears the token, and tells whether it was set.
    pub(crate) fn take_token(&self) -> bool {
        self.0.swap(EMPTY, Ordering::Acquire) == NOTIFIED
    }

    /// As [`Parker::unpark`], for the signal handler of the kernel thread that parks.
    pub(crate) fn set_token(&self) {
        self.0.store(NOTIFIED, Ordering::Release);
    }

    pub(crate) fn unpark(&self) {
        if self.0.swap(NOTIFIED, Ordering::Release) == PARKED {
            futex_wake(&self.0);
        }
    }

    /// Sleeps until the token is set or `until` comes, and clears it. It may return early.
    pub(crate) fn park_until(&self, until: Time) -> bool {
        if self.0.compare_exchange(EMPTY, PARKED, Ordering::Relaxed, Ordering::Relaxed).is_ok() {
            futex_wait(&self.0, PARKED, until);
        }
        self.take_token()
    }
}

impl Wake for Parker {
    fn wake(self: Arc<Self>) {
        self.unpark();
    }
}
