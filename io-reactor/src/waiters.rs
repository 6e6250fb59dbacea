//! Those who wait for one direction of a descriptor, at one reactor.
//!
//! An event wakes a few futures all at once. Any more form a queue by rank, from which it wakes only
//! the first, and each that completes or is dropped wakes the next. One that is woken may also never
//! be polled, so the reactor wakes some more at intervals until one finds nothing to do.

use std::collections::BTreeMap;
use std::task::Waker;
use std::{iter, mem};

use crate::platform::clock::now;
use crate::waiter_limit::WaiterLimit;

/// How many futures wait outside the queue.
const MAX_UNQUEUED: usize = 16;
/// How many of the latest waiters are searched for a waker. One that is missed is only kept twice.
const MAX_SEARCHED: usize = 256;
/// How much room is kept for the next waiters without a key.
const KEPT_CAPACITY: usize = 4;

/// The most urgent sorts first.
pub type Rank = (u64, u64);

/// Wakers that have been taken out together, in constant time.
pub(crate) type Batch = Box<dyn Iterator<Item = Waker> + Send>;

/// Names a future among the waiters.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key {
    /// Only those in the queue have one.
    pub(crate) rank: Option<Rank>,
    /// Later futures have greater ones.
    pub(crate) number: u64,
}

#[derive(Default)]
pub(crate) struct Waiters {
    /// Futures, which leave when they are dropped.
    keyed: BTreeMap<u64, Waker>,
    /// The futures that came once those were many.
    queue: BTreeMap<Key, Waker>,
    /// Callers of `poll_` methods, the oldest first.
    unkeyed: Vec<Waker>,
    limit: WaiterLimit,
}

impl Waiters {
    /// How many wait outside the queue.
    pub(crate) fn unqueued(&self) -> usize {
        self.keyed.len() + self.unkeyed.len()
    }

    pub(crate) fn has_queue(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Whether the next future needs a rank.
    pub(crate) fn must_queue(&self) -> bool {
        self.has_queue() || self.keyed.len() >= MAX_UNQUEUED
    }

    /// Adds a waiter. If those without a key are then too many, it gives back the older ones.
    #[must_use = "they must be woken"]
    pub(crate) fn add(&mut self, key: Option<Key>, waker: Waker) -> Vec<Waker> {
        if let Some(key) = key {
            match key.rank {
                Some(_) => self.queue.insert(key, waker),
                None => self.keyed.insert(key.number, waker),
            };
        } else if self.unkeyed.len() < self.limit.limit() {
            self.unkeyed.push(waker);
        } else {
            self.limit.note_sweep(now());
            return mem::replace(&mut self.unkeyed, vec![waker]);
        }
        Vec::new()
    }

    pub(crate) fn remove_keyed(&mut self, key: Key) -> Option<Waker> {
        match key.rank {
            Some(_) => self.queue.remove(&key),
            None => self.keyed.remove(&key.number),
        }
    }

    pub(crate) fn dequeue(&mut self) -> Option<Waker> {
        self.queue.pop_first().map(|(_, waker)| waker)
    }

    pub(crate) fn remove_unkeyed(&mut self, waker: &Waker) -> Option<Waker> {
        let age =
            self.unkeyed.iter().rev().take(MAX_SEARCHED).position(|it| it.will_wake(waker))?;
        Some(self.unkeyed.remove(self.unkeyed.len() - 1 - age))
    }

    /// Moves those outside the queue to `wakers`, and keeps enough memory that a lone waiter
    /// allocates nothing.
    pub(crate) fn drain_into(&mut self, wakers: &mut Vec<Waker>) {
        wakers.extend(iter::from_fn(|| self.keyed.pop_first()).map(|(_, waker)| waker));
        wakers.append(&mut self.unkeyed);
        self.unkeyed.shrink_to(KEPT_CAPACITY);
    }

    pub(crate) fn take_unqueued(&mut self) -> Batch {
        Box::new(mem::take(&mut self.keyed).into_values().chain(mem::take(&mut self.unkeyed)))
    }

    pub(crate) fn take_queue(&mut self) -> Batch {
        Box::new(mem::take(&mut self.queue).into_values())
    }
}
