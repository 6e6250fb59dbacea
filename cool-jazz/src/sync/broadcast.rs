//! Every one of a series of values, for any number of receivers.
//!
//! A sender never waits. A receiver that falls too far behind is told how many it has missed. The
//! values carry no deadline, and nobody lends urgency through the channel. For those, give each receiver a port.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;

use super::Wait;
use super::label::SemaphoreKind;
use super::raw_semaphore::RawSemaphore;
use crate::critical::CriticalLock;

/// Makes the two ends of a channel that keeps the last `capacity` values, whether or not they have been
/// received. So put nothing in them whose drop somebody waits for, such as a port.
///
/// # Panics
/// If `capacity` is zero.
#[track_caller]
pub fn channel<T>(capacity: usize) -> (Sender<T>, Receiver<T>) {
    assert!(capacity > 0, "a broadcast channel needs a capacity of at least 1");
    let ring = Ring { values: VecDeque::with_capacity(capacity), capacity, sent: 0, senders: 1 };
    let changes = RawSemaphore::new(SemaphoreKind::Signal("broadcast"), 0);
    let channel = Arc::new(Channel { ring: CriticalLock::new(ring), changes });
    (Sender(channel.clone()), Receiver { channel, next: 0 })
}

/// A sending end of a [`channel`].
pub struct Sender<T>(Arc<Channel<T>>);

/// A receiving end of a [`channel`]. A clone goes on from where the original is.
pub struct Receiver<T> {
    channel: Arc<Channel<T>>,
    next: u64,
}

/// Why [`Receiver::recv`] has no value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecvError {
    /// It has missed this many. The next call gives the oldest that is left.
    Lagged(u64),
    /// All senders have been dropped, and it has had every value.
    Closed,
}

struct Channel<T> {
    ring: CriticalLock<Ring<T>>,
    changes: RawSemaphore,
}

struct Ring<T> {
    /// Shared, so that they are cloned and dropped outside the lock.
    values: VecDeque<Arc<T>>,
    capacity: usize,
    sent: u64,
    senders: usize,
}

impl<T> Sender<T> {
    /// Gives `value` to every receiver. It does not mind if there is none.
    pub fn send(&self, value: T) {
        let value = Arc::new(value);
        let _oldest = self.0.ring.with(|ring| {
            let oldest = (ring.values.len() == ring.capacity).then(|| ring.values.pop_front());
            ring.values.push_back(value);
            ring.sent += 1;
            oldest
        });
        self.0.changes.wake_all();
    }

    /// A receiver of what is sent from now on.
    pub fn subscribe(&self) -> Receiver<T> {
        Receiver { channel: self.0.clone(), next: self.0.ring.with(|ring| ring.sent) }
    }
}

impl<T: Clone> Receiver<T> {
    /// Waits for the next value.
    pub fn recv(&mut self) -> Wait<impl Future<Output = Result<T, RecvError>>> {
        Wait::new(async {
            let Channel { ring, changes } = &*self.channel;
            let mut change = None;
            loop {
                if let Some(outcome) = ring.with(|ring| ring.take(&mut self.next)) {
                    return outcome.map(Arc::unwrap_or_clone);
                }
                // It looks once more after it has joined the waiters, and so misses no send.
                match change.take() {
                    None => change = Some(changes.enqueue()),
                    Some(change) => changes.consume(change.await),
                }
            }
        })
    }
}

impl<T> Ring<T> {
    fn take(&self, next: &mut u64) -> Option<Result<Arc<T>, RecvError>> {
        let oldest = self.sent - self.values.len() as u64;
        if *next < oldest {
            return Some(Err(RecvError::Lagged(oldest - std::mem::replace(next, oldest))));
        }
        let Some(value) = self.values.get((*next - oldest) as usize) else {
            return (self.senders == 0).then_some(Err(RecvError::Closed));
        };
        *next += 1;
        Some(Ok(value.clone()))
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Sender<T> {
        self.0.ring.with(|ring| ring.senders += 1);
        Sender(self.0.clone())
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        let is_last = self.0.ring.with(|ring| {
            ring.senders -= 1;
            ring.senders == 0
        });
        if is_last {
            self.0.changes.wake_all();
        }
    }
}

impl<T> Clone for Receiver<T> {
    fn clone(&self) -> Receiver<T> {
        Receiver { channel: self.channel.clone(), next: self.next }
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

impl fmt::Display for RecvError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            RecvError::Lagged(count) => write!(f, "the receiver has missed {count} values"),
            RecvError::Closed => f.write_str("all senders have been dropped"),
        }
    }
}

impl std::error::Error for RecvError {}
