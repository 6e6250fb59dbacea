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

/// Makes the two ends of a channel that holds up to `capacity` values. Each is dropped once every receiver
/// has had it.
///
/// # Panics
/// If `capacity` is zero.
#[track_caller]
pub fn channel<T>(capacity: usize) -> (Sender<T>, Receiver<T>) {
    assert!(capacity > 0, "a broadcast channel needs a capacity of at least 1");
    let ring = Ring {
        slots: VecDeque::with_capacity(capacity),
        capacity,
        sent: 0,
        senders: 1,
        up_to_date: 1,
    };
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
    slots: VecDeque<Slot<T>>,
    capacity: usize,
    sent: u64,
    senders: usize,
    /// How many receivers have had every value.
    up_to_date: usize,
}

struct Slot<T> {
    /// Shared, so that it is cloned and dropped outside the lock.
    value: Arc<T>,
    /// How many receivers get it next. Those that have lagged count for the oldest.
    receivers: usize,
}

impl<T> Sender<T> {
    /// Gives `value` to every receiver. It does not mind if there is none.
    pub fn send(&self, value: T) {
        let value = Arc::new(value);
        let _unwanted = self.0.ring.with(|ring| ring.push(value));
        self.0.changes.wake_all();
    }

    /// A receiver of what is sent from now on.
    pub fn subscribe(&self) -> Receiver<T> {
        let next = self.0.ring.with(|ring| {
            ring.up_to_date += 1;
            ring.sent
        });
        Receiver { channel: self.0.clone(), next }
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
    /// It gives the value that this has displaced, or its own if there is no receiver.
    fn push(&mut self, value: Arc<T>) -> Option<Arc<T>> {
        let displaced =
            (self.slots.len() == self.capacity).then(|| self.slots.pop_front()).flatten();
        self.slots.push_back(Slot { value, receivers: std::mem::take(&mut self.up_to_date) });
        self.sent += 1;
        let Some(displaced) = displaced else { return self.pop_unwanted() };
        self.slots[0].receivers += displaced.receivers;
        Some(displaced.value)
    }

    fn take(&mut self, next: &mut u64) -> Option<Result<Arc<T>, RecvError>> {
        let oldest = self.oldest();
        if *next < oldest {
            return Some(Err(RecvError::Lagged(oldest - std::mem::replace(next, oldest))));
        }
        let index = (*next - oldest) as usize;
        if index == self.slots.len() {
            return (self.senders == 0).then_some(Err(RecvError::Closed));
        }
        self.slots[index].receivers -= 1;
        *next += 1;
        *self.receivers_at(*next) += 1;
        let last_copy = if index == 0 { self.pop_unwanted() } else { None };
        Some(Ok(last_copy.unwrap_or_else(|| self.slots[index].value.clone())))
    }

    fn pop_unwanted(&mut self) -> Option<Arc<T>> {
        self.slots.front().filter(|slot| slot.receivers == 0)?;
        self.slots.pop_front().map(|slot| slot.value)
    }

    fn receivers_at(&mut self, next: u64) -> &mut usize {
        let index = next.saturating_sub(self.oldest()) as usize;
        self.slots.get_mut(index).map_or(&mut self.up_to_date, |slot| &mut slot.receivers)
    }

    fn oldest(&self) -> u64 {
        self.sent - self.slots.len() as u64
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
        self.channel.ring.with(|ring| *ring.receivers_at(self.next) += 1);
        Receiver { channel: self.channel.clone(), next: self.next }
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        self.channel.ring.with(|ring| *ring.receivers_at(self.next) -= 1);
        // One at a time, so that no hold of the lock grows with their number.
        while self.channel.ring.with(Ring::pop_unwanted).is_some() {}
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
