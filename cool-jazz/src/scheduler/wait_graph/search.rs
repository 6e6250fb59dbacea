//! A breadth-first search along the edges, a step at a time.

use cool_jazz_collections::Array;

use super::{Edge, EdgeId, Node, WaitGraph};
use crate::scheduler::ids::NodeId;

pub(super) struct Search {
    /// By the graph's clock. Later edges are passed over.
    began_at: u64,
    /// Which of a node's marks it uses.
    mark: usize,
    visits: Array<Visit>,
    /// The visit whose edges are being followed, and how many of those are left. They are taken
    /// from the last, so that a removal meanwhile makes it miss none.
    at: usize,
    left: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Visit {
    pub(super) node: NodeId,
    /// The edge that led here, and the index of the visit that it came from.
    pub(super) came_by: Option<(EdgeId, usize)>,
}

impl WaitGraph {
    /// For a search that is [ended](WaitGraph::end_search) before the graph changes.
    pub(super) fn begin_search(&mut self, start: NodeId) -> Search {
        let visits = std::mem::take(&mut self.cycles.spare_visits);
        self.new_search(start, 0, visits)
    }

    pub(super) fn end_search(&mut self, mut search: Search) {
        while search.visits.pop().is_some() {}
        self.cycles.spare_visits = search.visits;
    }

    /// For a search that goes on in pieces. There is one at a time.
    pub(super) fn begin_long_search(&mut self, start: NodeId) -> Search {
        self.new_search(start, 1, Array::new())
    }

    /// Follows one edge, if it passes `test`, and gives the node if that is new. `None` once there
    /// is no edge left.
    pub(super) fn advance(
        &mut self,
        search: &mut Search,
        test: impl Fn(&WaitGraph, &Edge) -> bool,
    ) -> Option<Option<NodeId>> {
        let node = self.living(search.visits.get(search.at)?.node).map(|id| &self.nodes[id]);
        let left = search.left.min(node.map_or(0, Node::degree));
        let (from, position) = (search.at, left.checked_sub(1));
        (search.at, search.left) = if left > 1 { (from, left - 1) } else { (from + 1, usize::MAX) };
        let Some((Node { outbound: [others, joins], .. }, position)) = node.zip(position) else {
            return Some(None);
        };
        // The joins come first, so that the other waits are followed before a crowd of them.
        let id = *joins
            .edges
            .get(position)
            .unwrap_or_else(|| &others.edges[position - joins.edges.len()]);
        let edge = &self.edges[id];
        let (to, node) = (edge.to, &self.nodes[edge.to]);
        let is_new = node.marks[search.mark] != search.began_at && edge.made_at < search.began_at;
        Some((is_new && test(self, edge)).then(|| {
            self.nodes[to].marks[search.mark] = search.began_at;
            search.visits.push(Visit { node: to, came_by: Some((id, from)) });
            to
        }))
    }

    /// Whether the edge `id`, which `search` has followed, is still there.
    pub(super) fn has_outlasted(&self, id: EdgeId, search: &Search) -> bool {
        self.edges.get(id).is_some_and(|edge| edge.made_at < search.began_at)
    }

    fn new_search(&mut self, start: NodeId, mark: usize, mut visits: Array<Visit>) -> Search {
        let began_at = self.tick();
        self.nodes[start].marks[mark] = began_at;
        visits.push(Visit { node: start, came_by: None });
        Search { began_at, mark, visits, at: 0, left: usize::MAX }
    }
}

impl Search {
    pub(super) fn last(&self) -> usize {
        self.visits.len() - 1
    }

    pub(super) fn visit(&self, index: usize) -> Visit {
        self.visits[index]
    }
}
