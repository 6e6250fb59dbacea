//! Those who wait for one direction of a descriptor, at one reactor.

use std::collections::{BTreeMap, btree_map};
use std::task::Waker;
use std::{iter, mem, vec};

use crate::platform::clock::now;
use crate::waiter_limit::WaiterLimit;

/// How many of the latest waiters are searched for a waker. One that is missed is only kept twice.
const MAX_SEARCHED: usize = 256;
/// How much room is kept for the next waiters without a key.
const KEPT_CAPACITY: usize = 4;

/// Wakers that have been taken out together, in constant time.
pub(crate) type Batch = iter::Chain<btree_map::IntoValues<u64, Waker>, vec::IntoIter<Waker>>;

#[derive(Default)]
pub(crate) struct Waiters {
    /// Futures, which leave when they are dropped. Later ones have greater keys.
    keyed: BTreeMap<u64, Waker>,
    /// Callers of `poll_` methods, the oldest first.
    unkeyed: Vec<Waker>,
    limit: WaiterLimit,
}

impl Waiters {
    pub(crate) fn len(&self) -> usize {
        self.keyed.len() + self.unkeyed.len()
    }

    /// Adds a waiter. If those without a key are then too many, it gives back the older ones.
    #[must_use = "they must be woken"]
    pub(crate) fn add(&mut self, key: Option<u64>, waker: Waker) -> Vec<Waker> {
        if let Some(key) = key {
            self.keyed.insert(key, waker);
        } else if self.unkeyed.len() < self.limit.limit() {
            self.unkeyed.push(waker);
        } else {
            self.limit.note_sweep(now());
            return mem::replace(&mut self.unkeyed, vec![waker]);
        }
        Vec::new()
    }

    pub(crate) fn remove_keyed(&mut self, key: u64) -> Option<Waker> {
        self.keyed.remove(&key)
    }

    pub(crate) fn remove_unkeyed(&mut self, waker: &Waker) -> Option<Waker> {
        let age =
            self.unkeyed.iter().rev().take(MAX_SEARCHED).position(|it| it.will_wake(waker))?;
        Some(self.unkeyed.remove(self.unkeyed.len() - 1 - age))
    }

    /// Moves them all to `wakers`, and keeps enough memory that a lone waiter allocates nothing.
    pub(crate) fn drain_into(&mut self, wakers: &mut Vec<Waker>) {
        wakers.extend(iter::from_fn(|| self.keyed.pop_first()).map(|(_, waker)| waker));
        wakers.append(&mut self.unkeyed);
        self.unkeyed.shrink_to(KEPT_CAPACITY);
    }

    pub(crate) fn take(&mut self) -> Batch {
        mem::take(&mut self.keyed).into_values().chain(mem::take(&mut self.unkeyed))
    }
}
