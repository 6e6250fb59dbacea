//! A timer that calls back, for waits of the runtime's own that must be bounded.

use std::sync::Arc;
use std::task::Waker;

use sched_policies::Time;

use super::Shared;
use crate::scheduler::WaitId;

/// Dropping it cancels it.
pub(crate) struct CallbackTimer(Arc<Shared>, WaitId);

impl CallbackTimer {
    pub(crate) fn start(shared: &Arc<Shared>, at: Time, waker: &Waker) -> CallbackTimer {
        let wake = shared.wake_for(waker);
        CallbackTimer(shared.clone(), shared.lock().sleep(at, None, wake, None))
    }
}

impl Drop for CallbackTimer {
    fn drop(&mut self) {
        self.0.lock().end_wait(self.1);
    }
}
