//! The priority queue behind ready queues, timers, mailboxes and waiting senders.

use std::fmt;
use std::hint::select_unpredictable;

use crate::array::Array;
use crate::list::{Entry, Place};
use crate::slab::Slab;

/// Children of a heap node. Four halve the depth, and so the cache misses, of a binary heap.
const ARITY: usize = 4;
/// In `Node::position`: the node is in the list.
const IN_LIST: u32 = u32::MAX;

/// A priority queue, least key first, from which any entry can be removed in O(log n).
///
/// Schedulers mostly see keys in order: equal urgencies in turn, or later and later deadlines.
/// Such keys join either end of a sorted list in O(1), and only the others go into a heap.
/// Equal keys leave in no particular order, so callers put a sequence number into the key.
pub struct RankedQueue<K, V> {
    nodes: Slab<Entry, Node<K, V>>,
    heap: Array<(K, Place)>,
    head: Option<Place>,
    tail: Option<Place>,
    len: u32,
}

struct Node<K, V> {
    key: K,
    value: V,
    prev: Option<Place>,
    next: Option<Place>,
    /// Its position in the heap.
    position: u32,
}

impl<K, V> Default for RankedQueue<K, V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K, V> RankedQueue<K, V> {
    pub const fn new() -> Self {
        Self { nodes: Slab::new(), heap: Array::new(), head: None, tail: None, len: 0 }
    }
}

impl<K: Ord + Copy, V: Copy> RankedQueue<K, V> {
    #[inline]
    pub fn len(&self) -> usize {
        self.len as usize
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn insert(&mut self, key: K, value: V) -> Place {
        let node = || Node { key, value, prev: None, next: None, position: IN_LIST };
        let (new, mut filled) = (self.nodes.reuse(node), node());
        self.len += 1;
        match self.head.zip(self.tail) {
            None => (self.head, self.tail) = (Some(new), Some(new)),
            Some((_, tail)) if key >= self.nodes[tail].key => {
                (filled.prev, self.nodes[tail].next, self.tail) =
                    (Some(tail), Some(new), Some(new));
            }
            Some((head, _)) if key <= self.nodes[head].key => {
                (filled.next, self.nodes[head].prev, self.head) =
                    (Some(head), Some(new), Some(new));
            }
            Some(_) => filled.position = self.add_to_heap((key, new)) as u32,
        }
        self.nodes[new] = filled;
        new
    }

    #[inline]
    pub fn remove(&mut self, place: Place) -> V {
        let Node { value, prev, next, position, .. } = self.nodes[place];
        self.nodes.release(place);
        self.len -= 1;
        if position != IN_LIST {
            self.remove_from_heap(position as usize);
            return value;
        }
        *prev.map_or(&mut self.head, |prev| &mut self.nodes[prev].next) = next;
        *next.map_or(&mut self.tail, |next| &mut self.nodes[next].prev) = prev;
        value
    }

    /// The entry with the least key.
    #[inline]
    pub fn first(&self) -> Option<Place> {
        if self.heap.is_empty() {
            return self.head;
        }
        let (key, top) = self.heap[0];
        self.head.filter(|&head| self.nodes[head].key <= key).or(Some(top))
    }

    /// The least entry that passes `test`. It costs O(entries that fail).
    pub fn first_where(&self, mut test: impl FnMut(K, V) -> bool) -> Option<Place> {
        let mut list = std::iter::successors(self.head, |&place| self.nodes[place].next);
        let mut best = list.find(|&place| test(self.nodes[place].key, self.nodes[place].value));
        self.search_heap(0, &mut best, &mut test);
        best
    }

    #[inline]
    pub fn get(&self, place: Place) -> (K, V) {
        let node = &self.nodes[place];
        (node.key, node.value)
    }

    #[inline]
    pub fn peek(&self) -> Option<(K, V)> {
        self.first().map(|place| self.get(place))
    }

    #[inline]
    pub fn pop(&mut self) -> Option<V> {
        self.first().map(|place| self.remove(place))
    }

    fn search_heap(
        &self,
        position: usize,
        best: &mut Option<Place>,
        test: &mut impl FnMut(K, V) -> bool,
    ) {
        let Some(&(key, place)) = self.heap.get(position) else { return };
        if best.is_some_and(|best| self.nodes[best].key <= key) {
            return;
        }
        if test(key, self.nodes[place].value) {
            *best = Some(place);
        } else {
            (1..=ARITY).for_each(|child| self.search_heap(position * ARITY + child, best, test));
        }
    }

    #[inline(never)]
    fn add_to_heap(&mut self, entry: (K, Place)) -> usize {
        self.heap.push(entry);
        self.sift_up(self.heap.len() - 1, entry)
    }

    #[inline(never)]
    fn remove_from_heap(&mut self, position: usize) {
        let last = self.heap.pop().expect("a node marked as in the heap is there");
        if position < self.heap.len() {
            let leaf = self.sink(position);
            self.sift_up(leaf, last);
        }
    }

    /// Gives the position at which `entry` has come to rest.
    fn sift_up(&mut self, mut hole: usize, entry: (K, Place)) -> usize {
        while hole > 0 && entry.0 < self.heap[(hole - 1) / ARITY].0 {
            self.put(hole, self.heap[(hole - 1) / ARITY]);
            hole = (hole - 1) / ARITY;
        }
        self.put(hole, entry);
        hole
    }

    /// Fills `hole` from below, and gives the leaf that is empty then. The entry that is to go there
    /// was a leaf itself, so comparing it on the way down would seldom pay.
    fn sink(&mut self, mut hole: usize) -> usize {
        loop {
            let first = hole * ARITY + 1;
            let least = if let Some(&[a, b, c, d, ..]) = self.heap.run_from(first) {
                let keys = [a.0, b.0, c.0, d.0];
                let lesser = |x: usize, y: usize| select_unpredictable(keys[y] < keys[x], y, x);
                Some(first + lesser(lesser(0, 1), lesser(2, 3)))
            } else {
                (first..self.heap.len().min(first + ARITY)).min_by_key(|&child| self.heap[child].0)
            };
            let Some(least) = least else { return hole };
            self.put(hole, self.heap[least]);
            hole = least;
        }
    }

    #[inline]
    fn put(&mut self, position: usize, entry: (K, Place)) {
        self.heap[position] = entry;
        self.nodes[entry.1].position = position as u32;
    }
}

impl<K, V> fmt::Debug for RankedQueue<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RankedQueue").field("len", &self.len).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn sorts_more_keys_than_a_page_holds() {
        let (mut queue, mut random) = (RankedQueue::new(), crate::random_numbers());
        let mut keys = Vec::from_iter((0..60_000).map(|_| random()));
        keys.iter().for_each(|&key| _ = queue.insert(key, key));
        keys.sort_unstable();
        assert!(std::iter::from_fn(|| queue.pop()).eq(keys));
    }

    #[test]
    fn agrees_with_a_sorted_map_under_random_use() {
        let mut random = crate::random_numbers();
        let (mut queue, mut model) = (RankedQueue::default(), BTreeMap::new());
        for serial in 0..30_000u64 {
            let growing = serial % 2_000 < 1_000;
            match random() % 10 {
                roll if roll < if growing { 7 } else { 3 } => {
                    let key = (random() % 200, serial);
                    model.insert(key, queue.insert(key, serial));
                }
                roll if roll % 2 == 0 => {
                    assert_eq!(queue.pop(), model.pop_first().map(|(key, _)| key.1));
                }
                _ => {
                    if let Some((&key, &place)) = model.range((random() % 200, 0)..).next() {
                        model.remove(&key);
                        assert_eq!(queue.remove(place), key.1);
                    }
                }
            }
            assert_eq!(queue.len(), model.len());
            let wanted = model.iter().find(|(key, _)| key.1 % 7 == 0).map(|(_, place)| *place);
            assert_eq!(queue.first_where(|_, value| value % 7 == 0), wanted);
        }
    }
}
