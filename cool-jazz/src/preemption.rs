//! Turning preemption off for a stretch.
//!
//! To turn it off for a thread's life or for a whole runtime, see
//! [`ThreadBuilder::preemptible`](crate::thread::ThreadBuilder::preemptible) and
//! [`Builder::preemption`](crate::Builder::preemption).

use std::marker::PhantomData;

use crate::domain::preempt_count;

/// Keeps the calling thread from being preempted until the guard is dropped or the thread awaits.
/// A request made meanwhile is honoured on dropping the guard. Guards nest.
///
/// It is no mutual exclusion: other processors go on, and a thread that blocks still loses its own.
///
/// ```
/// let hold = cool_jazz::preemption::hold();
/// // A few lines that hold a lock which urgent threads need.
/// drop(hold);
/// ```
pub fn hold() -> Hold {
    Hold(preempt_count::disable(), PhantomData)
}

/// The guard of [`hold`]. It is not `Send`, so a handler cannot keep it across an await.
#[derive(Debug)]
#[must_use = "preemption is on again as soon as this is dropped"]
pub struct Hold(preempt_count::PreemptEpoch, PhantomData<*const ()>);

impl Drop for Hold {
    fn drop(&mut self) {
        preempt_count::enable(self.0);
    }
}
