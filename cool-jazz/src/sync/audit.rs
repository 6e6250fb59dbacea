//! Who waits for whom at a lock, as the lock itself knows it, for tests.

use sched_policies::ThreadId;

use super::raw_semaphore::RawSemaphore;
use super::{Mutex, RwLock, Semaphore};

type Waits = Vec<(ThreadId, ThreadId)>;

fn waits(raw: &RawSemaphore) -> Waits {
    raw.with_queue(|queue, _| {
        let holders =
            |waiter: ThreadId| queue.permits.shown().map(move |(_, it)| (waiter, it.thread()));
        queue.waiting_threads().into_iter().flat_map(|waiter| holders(waiter.thread())).collect()
    })
}

impl<T> Mutex<T> {
    pub(crate) fn waits(&self) -> Waits {
        waits(self.0.raw())
    }
}

impl<T> RwLock<T> {
    pub(crate) fn waits(&self) -> Waits {
        waits(self.0.raw())
    }
}

impl Semaphore {
    pub(crate) fn waits(&self) -> Waits {
        waits(&self.0)
    }
}
