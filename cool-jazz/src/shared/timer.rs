//! A timer that calls back, for waits of the runtime's own that must be bounded.

use std::sync::Arc;
use std::task::Waker;

use sched_policies::Time;

use super::Shared;
use crate::scheduler::WaitId;

/// Dropping it cancels it.
pub(crate) struct Timer(Arc<Shared>, WaitId);

impl Timer {
    pub(crate) fn start(shared: &Arc<Shared>, at: Time, waker: &Waker) -> Timer {
        let wake = shared.wake_for(waker);
        Timer(shared.clone(), shared.lock().sleep(at, None, wake, None))
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.0.lock().end_wait(self.1);
    }
}
