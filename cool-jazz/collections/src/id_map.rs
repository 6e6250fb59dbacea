use std::fmt;

use crate::array::Array;
use crate::pooled::Box;

const LEAF: usize = 256;

/// A map from small indices, such as those of a [`Slab`](crate::Slab). It takes memory only for the
/// stretches of indices that are in use.
pub struct IdMap<T> {
    leaves: Array<Option<Box<Leaf<T>>>>,
    /// An empty leaf, kept so that one entry that comes and goes costs no more than another.
    spare: Option<Box<Leaf<T>>>,
    len: usize,
}

struct Leaf<T> {
    len: usize,
    values: [Option<T>; LEAF],
}

impl<T> IdMap<T> {
    pub const fn new() -> IdMap<T> {
        IdMap { leaves: Array::new(), spare: None, len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Option<&T> {
        self.leaves.get(index / LEAF)?.as_ref()?.values[index % LEAF].as_ref()
    }

    #[inline]
    pub fn get_mut(&mut self, index: usize) -> Option<&mut T> {
        self.leaves.get_mut(index / LEAF)?.as_mut()?.values[index % LEAF].as_mut()
    }

    #[inline]
    pub fn get_or_insert_with(&mut self, index: usize, new: impl FnOnce() -> T) -> &mut T {
        let (leaf, len) = self.leaf_for(index);
        leaf.values[index % LEAF].get_or_insert_with(|| {
            (leaf.len, *len) = (leaf.len + 1, *len + 1);
            new()
        })
    }

    #[inline]
    pub fn insert(&mut self, index: usize, value: T) -> Option<T> {
        let (leaf, len) = self.leaf_for(index);
        let old = leaf.values[index % LEAF].replace(value);
        leaf.len += usize::from(old.is_none());
        *len += usize::from(old.is_none());
        old
    }

    #[inline]
    pub fn remove(&mut self, index: usize) -> Option<T> {
        let entry = self.leaves.get_mut(index / LEAF)?;
        let leaf = entry.as_mut()?;
        let value = leaf.values[index % LEAF].take()?;
        (leaf.len, self.len) = (leaf.len - 1, self.len - 1);
        if leaf.len == 0 && index >= LEAF {
            self.spare = entry.take();
        }
        Some(value)
    }

    /// The entries from `index` on, in order.
    pub fn iter_from(&self, index: usize) -> impl Iterator<Item = (usize, &T)> {
        let leaves = (index / LEAF..self.leaves.len()).filter(|&at| self.leaves[at].is_some());
        let indices = leaves.flat_map(move |at| index.max(at * LEAF)..(at + 1) * LEAF);
        indices.filter_map(|index| Some((index, self.get(index)?)))
    }

    #[inline(always)]
    fn leaf_for(&mut self, index: usize) -> (&mut Leaf<T>, &mut usize) {
        if self.leaves.get(index / LEAF).is_none_or(Option::is_none) {
            self.add_leaf(index / LEAF);
        }
        (self.leaves[index / LEAF].as_mut().expect("it has just been made"), &mut self.len)
    }

    #[inline(never)]
    fn add_leaf(&mut self, at: usize) {
        self.leaves.extend((self.leaves.len()..=at).map(|_| None));
        let new = || Box::new(Leaf { len: 0, values: [const { None }; LEAF] });
        self.leaves[at] = Some(self.spare.take().unwrap_or_else(new));
    }
}

impl<T> Default for IdMap<T> {
    fn default() -> IdMap<T> {
        IdMap::new()
    }
}

impl<T: fmt::Debug> fmt::Debug for IdMap<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter_from(0)).finish()
    }
}

#[test]
fn agrees_with_a_sorted_map_and_gives_empty_leaves_back() {
    let (mut map, mut model) = (IdMap::new(), std::collections::BTreeMap::new());
    let mut random = crate::random_numbers();
    for serial in 0..2_000 {
        let index = random() as usize % 40 * 100;
        match random() % 4 {
            0 => assert_eq!(map.insert(index, serial), model.insert(index, serial)),
            1 => assert_eq!(
                map.get_or_insert_with(index, || serial),
                model.entry(index).or_insert(serial)
            ),
            _ => assert_eq!(map.remove(index), model.remove(&index)),
        }
        assert!(
            map.iter_from(index).eq(model.range(index..).map(|(&index, value)| (index, value)))
        );
        assert_eq!(map.len(), model.len());
        for (at, leaf) in map.leaves.iter().enumerate().skip(1) {
            assert_eq!(leaf.is_some(), model.keys().any(|index| index / LEAF == at));
        }
    }
}
