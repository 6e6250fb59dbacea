use crate::list::{Entry, Place};
use crate::slab::Slab;

/// The nodes of any number of search trees, in which each entry also has a weight. Besides the usual
/// operations a tree finds its first entry that is light enough, all in O(log n).
///
/// They are treaps. Their priorities are a hash of a counter, so their depth depends on no input.
pub struct Forest<K, W, V> {
    nodes: Slab<Entry, Node<K, W, V>>,
    insertions: u64,
}

/// One tree of a [`Forest`].
#[derive(Clone, Copy, Default)]
pub struct Tree {
    root: Option<Place>,
    first: Option<Place>,
}

struct Node<K, W, V> {
    key: K,
    value: V,
    weight: W,
    /// The least weight in its subtree.
    lightest: W,
    parent: Option<Place>,
    children: [Option<Place>; 2],
    priority: u32,
}

impl Tree {
    /// The entry with the least key.
    #[inline(always)]
    pub fn first(&self) -> Option<Place> {
        self.first
    }
}

impl<K, W, V> Default for Forest<K, W, V> {
    fn default() -> Self {
        Forest { nodes: Slab::new(), insertions: 0 }
    }
}

impl<K: Ord + Copy, W: Ord + Copy, V> Forest<K, W, V> {
    #[inline]
    pub fn key(&self, place: Place) -> K {
        self.nodes[place].key
    }

    #[inline]
    pub fn value(&self, place: Place) -> &V {
        &self.nodes[place].value
    }

    #[inline]
    pub fn value_mut(&mut self, place: Place) -> &mut V {
        &mut self.nodes[place].value
    }

    pub fn weight(&self, place: Place) -> W {
        self.nodes[place].weight
    }

    /// It goes behind the entries with an equal key.
    pub fn insert(&mut self, tree: &mut Tree, key: K, weight: W, value: V) -> Place {
        self.insertions += 1;
        let mixed = self.insertions.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let priority = ((mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93) >> 32) as u32;
        let (mut parent, mut side, mut at, mut is_first) = (None, 0, tree.root, true);
        while let Some(place) = at {
            let node = &mut self.nodes[place];
            node.lightest = node.lightest.min(weight);
            side = usize::from(key >= node.key);
            (parent, at, is_first) = (at, node.children[side], is_first && side == 0);
        }
        let children = [None; 2];
        let new = self.nodes.insert(Node {
            key,
            value,
            weight,
            lightest: weight,
            parent,
            children,
            priority,
        });
        *parent.map_or(&mut tree.root, |parent| &mut self.nodes[parent].children[side]) = Some(new);
        while self.nodes[new].parent.is_some_and(|parent| self.nodes[parent].priority < priority) {
            self.rotate_up(tree, new);
        }
        if is_first {
            tree.first = Some(new);
        }
        new
    }

    pub fn remove(&mut self, tree: &mut Tree, place: Place) {
        if tree.first == Some(place) {
            tree.first = self.next(place);
        }
        let weight = self.nodes[place].weight;
        while let [Some(left), Some(right)] = self.nodes[place].children {
            let is_left = self.nodes[left].priority > self.nodes[right].priority;
            self.rotate_up(tree, if is_left { left } else { right });
        }
        let Node { parent, children: [left, right], lightest, .. } = self.nodes[place];
        self.replace(tree, parent, place, left.or(right));
        self.nodes.release(place);
        if lightest == weight {
            self.reweigh_from(parent);
        }
    }

    pub fn set_weight(&mut self, place: Place, weight: W) {
        if std::mem::replace(&mut self.nodes[place].weight, weight) != weight {
            self.reweigh_from(Some(place));
        }
    }

    /// The entry after `place` in its tree.
    pub fn next(&self, mut place: Place) -> Option<Place> {
        if let Some(right) = self.nodes[place].children[1] {
            return std::iter::successors(Some(right), |&at| self.nodes[at].children[0]).last();
        }
        loop {
            let parent = self.nodes[place].parent?;
            if self.nodes[parent].children[0] == Some(std::mem::replace(&mut place, parent)) {
                return Some(parent);
            }
        }
    }

    /// The first entry whose weight passes `is_light`, which any lesser weight must pass too.
    pub fn first_light(&self, tree: &Tree, is_light: impl Fn(W) -> bool) -> Option<Place> {
        let has_light = |place: &Place| is_light(self.nodes[*place].lightest);
        let mut place = tree.root.filter(has_light)?;
        loop {
            let Node { weight, children: [left, right], .. } = self.nodes[place];
            place = match left.filter(has_light) {
                Some(left) => left,
                None if is_light(weight) => return Some(place),
                None => right?,
            };
        }
    }

    /// The first of the lightest entries whose keys are no greater than `last`.
    pub fn lightest_up_to(&self, tree: &Tree, last: K) -> Option<Place> {
        let (mut at, mut least) = (tree.root, None);
        while let Some(node) = at.map(|place| &self.nodes[place]) {
            if node.key <= last {
                let left = node.children[0].map(|left| self.nodes[left].lightest);
                least = [least, left, Some(node.weight)].into_iter().flatten().min();
            }
            at = node.children[usize::from(node.key <= last)];
        }
        least.and_then(|least| self.first_light(tree, |weight| weight <= least))
    }

    /// Puts `child` in the place of its parent.
    fn rotate_up(&mut self, tree: &mut Tree, child: Place) {
        let parent = self.nodes[child].parent.expect("only a child is rotated");
        let Node { parent: above, children, lightest, .. } = self.nodes[parent];
        let side = usize::from(children[1] == Some(child));
        let inner = self.nodes[child].children[1 - side].replace(parent);
        inner.inspect(|&inner| self.nodes[inner].parent = Some(parent));
        let node = &mut self.nodes[parent];
        (node.children[side], node.parent) = (inner, Some(child));
        self.replace(tree, above, parent, Some(child));
        self.reweigh(parent);
        self.nodes[child].lightest = lightest;
    }

    fn replace(&mut self, tree: &mut Tree, parent: Option<Place>, old: Place, new: Option<Place>) {
        new.inspect(|&new| self.nodes[new].parent = parent);
        match parent.map(|parent| &mut self.nodes[parent].children) {
            None => tree.root = new,
            Some(children) => children[usize::from(children[1] == Some(old))] = new,
        }
    }

    fn reweigh_from(&mut self, mut at: Option<Place>) {
        while let Some(place) = at.filter(|&place| self.reweigh(place)) {
            at = self.nodes[place].parent;
        }
    }

    /// Tells whether the least weight in its subtree has changed.
    fn reweigh(&mut self, place: Place) -> bool {
        let Node { weight, children, .. } = self.nodes[place];
        let below = children.into_iter().flatten().map(|child| self.nodes[child].lightest);
        let lightest = below.fold(weight, W::min);
        std::mem::replace(&mut self.nodes[place].lightest, lightest) != lightest
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn agrees_with_a_sorted_map_under_random_use() {
        let (mut forest, mut random) = (Forest::default(), crate::random_numbers());
        let mut trees = [(); 2].map(|()| (Tree::default(), BTreeMap::new()));
        for serial in 0..20_000u64 {
            let (tree, model) = &mut trees[random() as usize % 2];
            let (key, weight) = ((random() % 100, serial), random() % 50);
            let near = model.range(key..).next().map(|(&key, &(place, _))| (key, place));
            match (random() % 10, near) {
                (0 | 1, Some((key, place))) => {
                    forest.set_weight(place, weight);
                    model.insert(key, (place, weight));
                }
                (roll, Some((key, place)))
                    if roll < if serial % 2_000 < 1_000 { 4 } else { 10 } =>
                {
                    forest.remove(tree, place);
                    model.remove(&key);
                }
                _ => drop(model.insert(key, (forest.insert(tree, key, weight, ()), weight))),
            }
            let in_order = std::iter::successors(tree.first(), |&place| forest.next(place));
            assert!(in_order.eq(model.values().map(|it| it.0)));
            let light = model.values().find(|it| it.1 < weight / 4).map(|it| it.0);
            assert_eq!(forest.first_light(tree, |it| it < weight / 4), light);
            let lightest = model.range(..=key).min_by_key(|(_, it)| it.1).map(|(_, it)| it.0);
            assert_eq!(forest.lightest_up_to(tree, key), lightest);
        }
    }

    #[test]
    fn keys_in_order_leave_it_shallow() {
        let (mut forest, mut tree) = (Forest::default(), Tree::default());
        let all = Vec::from_iter((0..100_000).map(|key| forest.insert(&mut tree, key, (), ())));
        let depth =
            |&place| std::iter::successors(Some(place), |&at| forest.nodes[at].parent).count();
        assert!(all.iter().map(depth).max() < Some(60));
    }
}
