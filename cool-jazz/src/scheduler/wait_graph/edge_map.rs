//! Finds an edge by its ends. It is a linear hash table: it grows and shrinks a bucket at a time,
//! and so never rehashes all at once.

use cool_jazz_collections::{Array, Id, Slab};

use super::{EdgeId, WaitKind};
use crate::scheduler::ids::NodeId;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct EdgeKey(u32, u32, WaitKind, u32);

#[derive(Default)]
pub(super) struct EdgeMap {
    buckets: Array<Option<Id<Entry>>>,
    entries: Slab<Entry, Entry>,
}

#[derive(Clone, Copy)]
struct Entry {
    key: EdgeKey,
    edge: EdgeId,
    next: Option<Id<Entry>>,
}

impl EdgeKey {
    /// `None` for the kinds of which two nodes never have more than one link.
    pub(super) fn new(from: NodeId, to: NodeId, kind: WaitKind, queue: u32) -> Option<EdgeKey> {
        matches!(kind, WaitKind::Lock | WaitKind::Call | WaitKind::Room)
            .then(|| EdgeKey(from.number(), to.number(), kind, queue))
    }

    fn hash(self) -> usize {
        const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
        let mix = |hash: u64, word: u32| (hash ^ u64::from(word)).wrapping_mul(ODD).rotate_left(32);
        [self.0, self.1, self.3].into_iter().fold(0, mix) as usize
    }
}

impl EdgeMap {
    pub(super) fn get(&self, key: EdgeKey) -> Option<EdgeId> {
        let found = self.chain(key).find(|&id| self.entries[id].key == key)?;
        Some(self.entries[found].edge)
    }

    pub(super) fn insert(&mut self, key: EdgeKey, edge: EdgeId) {
        let count = self.buckets.len();
        if self.entries.len() >= count {
            self.buckets.push(None);
            // The new bucket takes its share from the one whose index differs in the top bit.
            let split = count.checked_ilog2().and_then(|top| self.buckets[count ^ 1 << top].take());
            self.rehash(split);
        }
        let id = self.entries.insert(Entry { key, edge, next: None });
        self.rehash(Some(id));
    }

    pub(super) fn remove(&mut self, key: EdgeKey) {
        let is_it = |id: &Id<Entry>| self.entries[*id].key == key;
        let prev = self.chain(key).take_while(|id| !is_it(id)).last();
        let id = self.chain(key).find(is_it).expect("an edge is removed once");
        let (next, bucket) = (self.entries[id].next, self.bucket(key));
        *prev.map_or(&mut self.buckets[bucket], |prev| &mut self.entries[prev].next) = next;
        self.entries.release(id);
        for _ in 0..2 {
            if self.buckets.len() > 2 * self.entries.len() + 8 {
                let merged = self.buckets.pop().flatten();
                self.rehash(merged);
            }
        }
    }

    fn rehash(&mut self, mut chain: Option<Id<Entry>>) {
        while let Some(id) = chain {
            let bucket = self.bucket(self.entries[id].key);
            let next = self.buckets[bucket].replace(id);
            chain = std::mem::replace(&mut self.entries[id].next, next);
        }
    }

    fn chain(&self, key: EdgeKey) -> impl Iterator<Item = Id<Entry>> {
        let first = self.buckets.get(self.bucket(key)).copied().flatten();
        std::iter::successors(first, |&id| self.entries[id].next)
    }

    fn bucket(&self, key: EdgeKey) -> usize {
        let count = self.buckets.len();
        let mask = count.next_power_of_two() - 1;
        let index = key.hash() & mask;
        if index < count { index } else { index & mask >> 1 }
    }
}
