use std::fmt;

use crate::slab::{Id, Slab};

pub enum Entry {}

pub type Place = Id<Entry>;

/// A doubly linked list, from which any entry can be removed in O(1).
pub struct List<V> {
    nodes: Slab<Entry, Node<V>>,
    head: Option<Place>,
    tail: Option<Place>,
}

#[derive(Clone, Copy)]
struct Node<V> {
    value: V,
    prev: Option<Place>,
    next: Option<Place>,
}

impl<V> Default for List<V> {
    fn default() -> List<V> {
        List::new()
    }
}

impl<V> List<V> {
    pub const fn new() -> List<V> {
        List { nodes: Slab::new(), head: None, tail: None }
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.head.is_none()
    }

    #[inline]
    pub fn first(&self) -> Option<Place> {
        self.head
    }

    #[inline]
    pub fn last(&self) -> Option<Place> {
        self.tail
    }

    #[inline]
    pub fn next(&self, place: Place) -> Option<Place> {
        self.nodes[place].next
    }

    #[inline]
    pub fn prev(&self, place: Place) -> Option<Place> {
        self.nodes[place].prev
    }
}

impl<V: Copy> List<V> {
    #[inline]
    pub fn get(&self, place: Place) -> V {
        self.nodes[place].value
    }

    #[inline]
    pub fn front(&self) -> Option<V> {
        self.head.map(|place| self.get(place))
    }

    #[inline]
    pub fn back(&self) -> Option<V> {
        self.tail.map(|place| self.get(place))
    }

    pub fn push_front(&mut self, value: V) -> Place {
        self.insert_after(None, value)
    }

    pub fn push_back(&mut self, value: V) -> Place {
        self.insert_after(self.tail, value)
    }

    /// With no `prev`, it goes to the front.
    pub fn insert_after(&mut self, prev: Option<Place>, value: V) -> Place {
        let next = prev.map_or(self.head, |prev| self.next(prev));
        let place = self.nodes.insert(Node { value, prev, next });
        *prev.map_or(&mut self.head, |prev| &mut self.nodes[prev].next) = Some(place);
        *next.map_or(&mut self.tail, |next| &mut self.nodes[next].prev) = Some(place);
        place
    }

    pub fn remove(&mut self, place: Place) -> V {
        let Node { value, prev, next } = self.nodes[place];
        self.nodes.release(place);
        *prev.map_or(&mut self.head, |prev| &mut self.nodes[prev].next) = next;
        *next.map_or(&mut self.tail, |next| &mut self.nodes[next].prev) = prev;
        value
    }

    pub fn pop_front(&mut self) -> Option<V> {
        self.head.map(|place| self.remove(place))
    }

    pub fn pop_back(&mut self) -> Option<V> {
        self.tail.map(|place| self.remove(place))
    }

    pub fn iter(&self) -> impl Iterator<Item = V> {
        std::iter::successors(self.head, |&place| self.next(place)).map(|place| self.get(place))
    }
}

impl<V: Copy + fmt::Debug> fmt::Debug for List<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

#[test]
fn agrees_with_a_vector_under_random_use() {
    let (mut list, mut model, mut random) = (List::new(), vec![], crate::random_numbers());
    for serial in 0..2_000 {
        let at = random() as usize % (model.len() + 1);
        if random() % 2 == 0 || at == model.len() {
            let prev = at.checked_sub(1).map(|prev| model[prev]).map(|(place, _)| place);
            model.insert(at, (list.insert_after(prev, serial), serial));
        } else {
            let (place, value) = model.remove(at);
            assert_eq!(list.remove(place), value);
        }
        assert!(list.iter().eq(model.iter().map(|it| it.1)));
        let backward = std::iter::successors(list.last(), |&place| list.prev(place));
        assert!(backward.eq(model.iter().rev().map(|it| it.0)));
    }
}
