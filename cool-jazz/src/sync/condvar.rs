use std::fmt;
use std::future::poll_fn;

use super::label::SemaphoreKind;
use super::raw_semaphore::RawSemaphore;
use super::{MutexGuard, Wait};
use crate::time::{self, Elapsed, When};

/// Lets threads wait for a condition on the value of a [`Mutex`](super::Mutex). The two make a
/// monitor.
///
/// Waiters lend to nobody, as nobody is known to notify them, until they wait for the mutex again.
pub struct Condvar(RawSemaphore);

impl Condvar {
    /// One that nobody waits at.
    #[track_caller]
    pub const fn new() -> Condvar {
        Condvar(RawSemaphore::new(SemaphoreKind::Signal("condition variable"), 0))
    }

    /// Unlocks, waits to be notified, and locks again. No notification is missed in between, but the
    /// condition may no longer hold, so wait in a loop.
    ///
    /// # Cancel safety
    /// If the wait is dropped, as by a `timeout` around it, the mutex stays unlocked, and a
    /// notification that it had been given goes to another waiter. To have the guard back, use
    /// [`wait_timeout`](Condvar::wait_timeout).
    pub fn wait<'a, T: ?Sized>(
        &self,
        guard: MutexGuard<'a, T>,
    ) -> Wait<impl Future<Output = MutexGuard<'a, T>>> {
        Wait::new(async move {
            let (mut notification, mutex) = (self.0.enqueue(), guard.0.cell);
            drop(guard);
            poll_fn(|cx| notification.poll_granted(cx.waker())).await;
            let guard = MutexGuard(mutex.write().await);
            self.0.consume(notification.await);
            guard
        })
    }

    /// As [`wait`](Condvar::wait), but at `end` it stops waiting to be notified. Either way it
    /// locks again, however long that takes.
    ///
    /// # Panics
    /// As [`time::sleep`] does.
    pub fn wait_timeout<'a, T: ?Sized>(
        &self,
        guard: MutexGuard<'a, T>,
        end: impl Into<When>,
    ) -> Wait<impl Future<Output = (MutexGuard<'a, T>, Result<(), Elapsed>)>> {
        let end = end.into();
        Wait::new(async move {
            let (mut notification, mutex) = (self.0.enqueue(), guard.0.cell);
            drop(guard);
            let notified =
                time::timeout(end, poll_fn(|cx| notification.poll_granted(cx.waker()))).await;
            // One that has given up must not take a notification while it waits for the mutex.
            let notification = notified.is_ok().then_some(notification);
            let guard = MutexGuard(mutex.write().await);
            if let Some(notification) = notification {
                self.0.consume(notification.await);
            }
            (guard, notified)
        })
    }

    /// Wakes the most urgent waiter, if there is any.
    pub fn notify_one(&self) {
        self.0.post(1);
    }

    /// Wakes all waiters.
    pub fn notify_all(&self) {
        self.0.wake_all();
    }
}

impl Default for Condvar {
    #[track_caller]
    fn default() -> Condvar {
        Condvar::new()
    }
}

impl fmt::Debug for Condvar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Condvar")
    }
}
