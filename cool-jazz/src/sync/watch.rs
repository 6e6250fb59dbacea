//! The latest of a series of values, such as a setting, for any number of receivers.

use std::fmt;
use std::sync::Arc;

use super::label::SemaphoreKind;
use super::raw_semaphore::RawSemaphore;
use super::{Closed, Wait};
use crate::critical::CriticalLock;

struct Channel<T> {
    latest: CriticalLock<Latest<T>>,
    changes: RawSemaphore,
}

struct Latest<T> {
    /// Shared, so that it is cloned and dropped outside the lock.
    value: Arc<T>,
    version: u64,
    is_closed: bool,
}

/// Makes the two ends. The receiver counts `value` as seen.
#[track_caller]
pub fn channel<T>(value: T) -> (Sender<T>, Receiver<T>) {
    let latest = CriticalLock::new(Latest { value: Arc::new(value), version: 0, is_closed: false });
    let channel =
        Arc::new(Channel { latest, changes: RawSemaphore::new(SemaphoreKind::Signal("watch"), 0) });
    (Sender(channel.clone()), Receiver { channel, seen: 0 })
}

/// The sending end of a [`channel`].
pub struct Sender<T>(Arc<Channel<T>>);

/// A receiving end of a [`channel`]. A clone has seen what the original has.
pub struct Receiver<T> {
    channel: Arc<Channel<T>>,
    seen: u64,
}

impl<T> Sender<T> {
    /// Replaces the value, and wakes the receivers. It never waits, and does not mind if there is none.
    pub fn send(&self, value: T) {
        let mut value = Arc::new(value);
        self.0.latest.with(|latest| {
            std::mem::swap(&mut latest.value, &mut value);
            latest.version += 1;
        });
        self.0.changes.wake_all();
    }
}

impl<T: Clone> Receiver<T> {
    /// The latest value, which does not thereby count as seen.
    #[doc(alias = "borrow")]
    pub fn get(&self) -> T {
        T::clone(&self.channel.latest.with(|latest| latest.value.clone()))
    }

    /// Waits for a value that this receiver has not seen, and gives the latest. It fails once the
    /// sender has been dropped and the last value has been seen.
    pub fn changed(&mut self) -> Wait<impl Future<Output = Result<T, Closed>>> {
        Wait::new(async {
            let Channel { latest, changes } = &*self.channel;
            loop {
                let change = changes.enqueue();
                match latest.with(|it| (it.value.clone(), it.version, it.is_closed)) {
                    (value, version, _) if version != self.seen => {
                        self.seen = version;
                        return Ok(T::clone(&value));
                    }
                    (_, _, true) => return Err(Closed(())),
                    _ => {}
                }
                changes.consume(change.await);
            }
        })
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        self.0.latest.with(|latest| latest.is_closed = true);
        self.0.changes.wake_all();
    }
}

impl<T> Clone for Receiver<T> {
    fn clone(&self) -> Receiver<T> {
        Receiver { channel: self.channel.clone(), seen: self.seen }
    }
}

impl<T> fmt::Debug for Sender<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Sender")
    }
}

impl<T> fmt::Debug for Receiver<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Receiver")
    }
}
