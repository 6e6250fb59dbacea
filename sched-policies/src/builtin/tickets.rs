//! The tickets in a lottery, laid end to end.

use cool_jazz_collections::{Id, Slab, pooled};

/// Eight sums fill a cache line.
const FAN: usize = 8;

/// A count for each index. Changing one, and finding whose the nth ticket is, cost O(log n).
#[derive(Default)]
pub(super) struct Tickets {
    nodes: Slab<Node, Node>,
    /// Every tree has so many levels of nodes.
    levels: u32,
    all: Tree,
    /// The tickets of each affinity but 0, which are among `all` too.
    confined: pooled::Vec<(u64, Tree)>,
}

/// The tickets of a range of indices. It has no node if there are none, or it is a single index.
#[derive(Clone, Copy, Default)]
struct Tree {
    total: u64,
    node: Option<Id<Node>>,
}

#[derive(Default)]
struct Node([Tree; FAN]);

/// The tickets that take part in a draw: all but those of some affinities.
pub(super) struct Draw<'a> {
    tickets: &'a Tickets,
    excluded: pooled::Vec<Tree>,
}

impl Tickets {
    /// Gives `index` so many more tickets, or fewer. Its `affinity` stays the same while it has any.
    pub(super) fn add(&mut self, index: usize, affinity: u64, change: i64) {
        while index >= FAN.pow(self.levels) {
            self.add_level();
        }
        self.all = self.add_below(self.all, self.levels, index, change);
        if affinity != 0 {
            let place = self.confined.iter().position(|&(it, _)| it == affinity);
            let tree = place.map(|place| self.confined.swap_remove(place).1).unwrap_or_default();
            let tree = self.add_below(tree, self.levels, index, change);
            self.confined.extend((tree.total > 0).then_some((affinity, tree)));
        }
    }

    pub(super) fn among(&self, is_allowed: impl Fn(u64) -> bool) -> Draw<'_> {
        let excluded = self.confined.iter().filter(|&&(affinity, _)| !is_allowed(affinity));
        Draw { tickets: self, excluded: excluded.map(|&(_, tree)| tree).collect() }
    }

    /// Each index that has tickets, and how many.
    pub(super) fn holders(&self) -> impl Iterator<Item = (usize, u64)> + Clone {
        let mut passed = 0;
        std::iter::from_fn(move || {
            let holder = (passed < self.all.total).then(|| self.among(|_| true).holder(passed));
            holder.inspect(|(_, count)| passed += count)
        })
    }

    fn add_level(&mut self) {
        let trees = self.confined.iter_mut().map(|(_, tree)| tree).chain([&mut self.all]);
        for tree in trees.filter(|tree| tree.total > 0) {
            let mut node = Node::default();
            node.0[0] = *tree;
            tree.node = Some(self.nodes.insert(node));
        }
        self.levels += 1;
    }

    fn add_below(&mut self, tree: Tree, levels: u32, index: usize, change: i64) -> Tree {
        let total = tree.total.wrapping_add_signed(change);
        let Some(levels) = levels.checked_sub(1) else { return Tree { total, node: None } };
        let node = tree.node.unwrap_or_else(|| self.nodes.insert(Node::default()));
        let branch = index >> (levels * FAN.ilog2()) & (FAN - 1);
        self.nodes[node].0[branch] =
            self.add_below(self.nodes[node].0[branch], levels, index, change);
        if total == 0 {
            self.nodes.release(node);
        }
        Tree { total, node: (total > 0).then_some(node) }
    }

    fn branch(&self, tree: Tree, branch: usize) -> Tree {
        tree.node.map(|node| self.nodes[node].0[branch]).unwrap_or_default()
    }
}

impl Draw<'_> {
    pub(super) fn total(&self) -> u64 {
        self.tickets.all.total - self.excluded.iter().map(|tree| tree.total).sum::<u64>()
    }

    /// The index that holds `ticket`, which is less than the total, and how many it holds.
    pub(super) fn holder(mut self, mut ticket: u64) -> (usize, u64) {
        let (tickets, mut tree, mut index) = (self.tickets, self.tickets.all, 0);
        while let Some(node) = tree.node {
            let (branches, mut branch) = (&tickets.nodes[node].0, 0);
            loop {
                let excluded = self.excluded.iter().map(|&it| tickets.branch(it, branch).total);
                let count = branches[branch].total - excluded.sum::<u64>();
                let Some(left) = ticket.checked_sub(count) else { break };
                (ticket, branch) = (left, branch + 1);
            }
            self.excluded.iter_mut().for_each(|it| *it = tickets.branch(*it, branch));
            (tree, index) = (branches[branch], index * FAN + branch);
        }
        (index, tree.total)
    }
}

impl std::fmt::Debug for Tickets {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_map().entries(self.holders()).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_ticket_has_its_holder_as_the_tree_grows() {
        let (mut tickets, mut counts) = (Tickets::default(), [0; 700]);
        let affinity = |index: usize| index as u64 % 3;
        for step in 0..400 {
            let (index, count) = (step * step % (2 * step + 1).min(700), step as u64 % 4);
            tickets.add(index, affinity(index), count as i64 - counts[index] as i64);
            counts[index] = count;
            for excluded in [2, 9] {
                let allowed = (0..700).filter(|&index| affinity(index) != excluded);
                let expected = allowed.flat_map(|index| vec![index; counts[index] as usize]);
                let draw = || tickets.among(|affinity| affinity != excluded);
                assert!((0..draw().total()).map(|ticket| draw().holder(ticket).0).eq(expected));
            }
        }
        assert!(tickets.holders().eq(counts.into_iter().enumerate().filter(|it| it.1 > 0)));
        (0..700).for_each(|index| tickets.add(index, affinity(index), -(counts[index] as i64)));
        assert!(tickets.nodes.is_empty() && tickets.confined.is_empty());
    }
}
