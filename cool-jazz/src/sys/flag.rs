use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Wake;

use sched_policies::Time;

use super::{AtomicU32, futex_wait, futex_wake};

const LOWERED: u32 = 0;
const RAISED: u32 = 1;
const AWAITED: u32 = 2;

/// A flag that one kernel thread can wait for. It is also a waker, and a signal handler may use it.
#[derive(Default)]
pub(crate) struct Flag(AtomicU32);

impl Flag {
    /// Lowers the flag, and tells whether it was raised.
    pub(crate) fn lower(&self) -> bool {
        self.0.swap(LOWERED, Ordering::Acquire) == RAISED
    }

    pub(crate) fn raise(&self) {
        if self.0.swap(RAISED, Ordering::Release) == AWAITED {
            futex_wake(&self.0);
        }
    }

    /// Sleeps until the flag is raised or `until` comes, and lowers it. It may return early.
    pub(crate) fn wait(&self, until: Time) -> bool {
        if self.0.compare_exchange(LOWERED, AWAITED, Ordering::Relaxed, Ordering::Relaxed).is_ok() {
            futex_wait(&self.0, AWAITED, until);
        }
        self.lower()
    }
}

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.raise();
    }
}
