//! The priority queue behind ready queues, timers, mailboxes and waiting senders.

use std::hint::select_unpredictable;
use std::num::NonZeroU32;

/// Children of a heap node. Four halve the depth, and so the cache misses, of a binary heap.
const ARITY: usize = 4;
const NIL: u32 = u32::MAX;
/// In `Node::prev`: the node is in the heap, and `next` is its position there.
const IN_HEAP: u32 = u32::MAX - 1;

/// A priority queue, least key first, from which any entry can be removed in O(log n).
///
/// Schedulers mostly see keys in order: equal urgencies in turn, or later and later deadlines.
/// Such keys join either end of a sorted list in O(1), and only the others go into a heap.
/// Equal keys leave in no particular order, so callers put a sequence number into the key.
#[derive(Debug)]
pub struct RankedQueue<K, V> {
    nodes: Vec<Node<K, V>>,
    heap: Vec<(K, u32)>,
    head: u32,
    tail: u32,
    free: u32,
    len: u32,
}

/// Where an entry is. It is valid until that entry is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place(NonZeroU32);

impl Place {
    #[inline]
    fn of(node: u32) -> Place {
        Place(NonZeroU32::MIN.saturating_add(node))
    }

    #[inline]
    fn node(self) -> u32 {
        self.0.get() - 1
    }
}

#[derive(Debug)]
struct Node<K, V> {
    key: K,
    value: V,
    prev: u32,
    next: u32,
}

impl<K, V> Default for RankedQueue<K, V> {
    fn default() -> Self {
        Self { nodes: Vec::new(), heap: Vec::new(), head: NIL, tail: NIL, free: NIL, len: 0 }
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
        let node = Node { key, value, prev: NIL, next: NIL };
        let new = match self.nodes.get_mut(self.free as usize) {
            Some(free) => std::mem::replace(&mut self.free, std::mem::replace(free, node).next),
            None => {
                self.nodes.push(node);
                self.nodes.len() as u32 - 1
            }
        };
        self.len += 1;
        if self.head == NIL {
            (self.head, self.tail) = (new, new);
        } else if key >= self.node(self.tail).key {
            self.node_mut(new).prev = self.tail;
            self.node_mut(self.tail).next = new;
            self.tail = new;
        } else if key <= self.node(self.head).key {
            self.node_mut(new).next = self.head;
            self.node_mut(self.head).prev = new;
            self.head = new;
        } else {
            self.node_mut(new).prev = IN_HEAP;
            self.heap.push((key, new));
            self.sift_up(self.heap.len() - 1, (key, new));
        }
        Place::of(new)
    }

    #[inline]
    pub fn remove(&mut self, place: Place) -> V {
        let (node, free) = (place.node(), self.free);
        let Node { value, prev, next, .. } = *self.node(node);
        self.node_mut(node).next = free;
        self.free = node;
        self.len -= 1;
        if prev == IN_HEAP {
            self.remove_from_heap(next as usize);
            return value;
        }
        match self.nodes.get_mut(prev as usize) {
            Some(prev) => prev.next = next,
            None => self.head = next,
        }
        match self.nodes.get_mut(next as usize) {
            Some(next) => next.prev = prev,
            None => self.tail = prev,
        }
        value
    }

    /// The entry with the least key.
    #[inline]
    pub fn first(&self) -> Option<Place> {
        match (self.nodes.get(self.head as usize), self.heap.first()) {
            (None, None) => None,
            (Some(head), Some(&(key, node))) if key < head.key => Some(Place::of(node)),
            (Some(_), _) => Some(Place::of(self.head)),
            (None, Some(&(_, node))) => Some(Place::of(node)),
        }
    }

    /// The least entry that passes `test`. It costs O(entries that fail).
    pub fn first_where(&self, mut test: impl FnMut(K, V) -> bool) -> Option<Place> {
        let mut node = self.head;
        while node != NIL && !test(self.node(node).key, self.node(node).value) {
            node = self.node(node).next;
        }
        self.search_heap(0, &mut node, &mut test);
        (node != NIL).then(|| Place::of(node))
    }

    #[inline]
    pub fn get(&self, place: Place) -> (K, V) {
        let node = self.node(place.node());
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

    fn search_heap(&self, position: usize, best: &mut u32, test: &mut impl FnMut(K, V) -> bool) {
        let Some(&(key, node)) = self.heap.get(position) else { return };
        if *best != NIL && self.node(*best).key <= key {
            return;
        }
        if test(key, self.node(node).value) {
            *best = node;
        } else {
            (1..=ARITY).for_each(|child| self.search_heap(position * ARITY + child, best, test));
        }
    }

    fn remove_from_heap(&mut self, position: usize) {
        let last = self.heap.pop().expect("a node marked as in the heap is there");
        if position < self.heap.len() {
            let leaf = self.sink(position);
            self.sift_up(leaf, last);
        }
    }

    fn sift_up(&mut self, mut hole: usize, entry: (K, u32)) {
        while hole > 0 && entry.0 < self.heap[(hole - 1) / ARITY].0 {
            self.put(hole, self.heap[(hole - 1) / ARITY]);
            hole = (hole - 1) / ARITY;
        }
        self.put(hole, entry);
    }

    /// Fills `hole` from below, and gives the leaf that is empty then. The entry that is to go there
    /// was a leaf itself, so comparing it on the way down would seldom pay.
    fn sink(&mut self, mut hole: usize) -> usize {
        while let Some(&[a, b, c, d, ..]) = self.heap.get(hole * ARITY + 1..) {
            let keys = [a.0, b.0, c.0, d.0];
            let lesser = |x: usize, y: usize| select_unpredictable(keys[y] < keys[x], y, x);
            let least = hole * ARITY + 1 + lesser(lesser(0, 1), lesser(2, 3));
            self.put(hole, self.heap[least]);
            hole = least;
        }
        let few = hole * ARITY + 1..self.heap.len();
        let Some(least) = few.min_by_key(|&child| self.heap[child].0) else { return hole };
        self.put(hole, self.heap[least]);
        least
    }

    fn put(&mut self, position: usize, entry: (K, u32)) {
        self.heap[position] = entry;
        self.node_mut(entry.1).next = position as u32;
    }

    #[inline]
    fn node(&self, node: u32) -> &Node<K, V> {
        &self.nodes[node as usize]
    }

    #[inline]
    fn node_mut(&mut self, node: u32) -> &mut Node<K, V> {
        &mut self.nodes[node as usize]
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn agrees_with_a_sorted_map_under_random_use() {
        let mut seed = 1u64;
        let mut random = move || {
            seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
            seed >> 33
        };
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
