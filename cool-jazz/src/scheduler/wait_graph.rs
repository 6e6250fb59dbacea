//! The wait graph: who waits for whom, and the urgency and weight that flow along it.
//!
//! Only threads that wait or are waited for have a node. A lock is a node between its waiters and
//! its holders, so that neither side needs an edge to each of the other.
//!
//! A node's urgency is always the highest *own* urgency among the nodes that reach it. When it may
//! have fallen, all that could have it from that node clear it and derive it afresh, so a cycle
//! cannot keep it alive.

use std::collections::VecDeque;
use std::sync::Arc;

use cool_jazz_collections::{Place, RankedQueue, Slab};
use sched_policies::{ThreadId, Time, Urgency};

use super::ids::{EdgeId, EnvelopeId, NodeId, WaitId, kind};

/// Sorts the most urgent first, and then the first to have come.
pub(crate) type WaitRank = ((u64, u64), u64);

pub(crate) const NO_URGENCY: (u64, u64) = (u64::MAX, u64::MAX);

/// How far back a thread's donor is traced.
const MAX_STEPS_TO_DONOR: usize = 64;

pub(super) enum NodeKind {
    Thread(ThreadId),
    /// It stays until it is closed. With `is_any_enough`, a waiter needs only one holder to let go.
    Lock {
        name: Arc<str>,
        is_any_enough: bool,
    },
    Scope(EnvelopeId),
    /// A message that waits for room, or a thread that has ended.
    Anonymous,
}

/// What an edge stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WaitKind {
    /// From a waiter to a lock, or from that to a holder.
    Lock,
    Call,
    Room,
    Join,
    Home,
    Scope,
}

impl WaitKind {
    pub(crate) fn text(self) -> &'static str {
        match self {
            WaitKind::Lock => "lock",
            WaitKind::Call => "call",
            WaitKind::Room => "room",
            WaitKind::Join => "join",
            WaitKind::Home => "home",
            WaitKind::Scope => "scope",
        }
    }
}

pub(crate) struct WaitNode {
    pub(super) kind: NodeKind,
    own: Option<Urgency>,
    pub(super) urgency: Option<Urgency>,
    own_weight: u32,
    pub(super) lent_weight: u64,
    pub(super) inbound: RankedQueue<WaitRank, EdgeId>,
    pub(super) outbound: Vec<EdgeId>,
    /// The last walk that came here, and by which edge.
    mark: (u64, Option<EdgeId>),
}

pub(crate) struct WaitEdge {
    pub(super) from: NodeId,
    pub(super) to: NodeId,
    pub(super) kind: WaitKind,
    pub(super) wait: Option<WaitId>,
    /// Its place in the inbound edges of `to`, and in the outbound ones of `from`.
    place: Place,
    position: u32,
    weight: u32,
    /// Set if it closed a cycle, to tell it from later edges in its slot. It then carries no weight.
    pub(super) cycle_id: Option<u64>,
}

/// An edge that closed a cycle. Every cycle has one.
#[derive(Clone, Copy)]
pub(super) struct BackEdge {
    pub(super) edge: EdgeId,
    pub(super) cycle_id: u64,
    pub(super) since: Option<Time>,
    pub(super) is_reported: bool,
}

#[derive(Default)]
pub(super) struct WaitGraph {
    pub(super) nodes: Slab<kind::Node, WaitNode>,
    pub(super) edges: Slab<kind::Edge, WaitEdge>,
    /// The threads whose nodes have changed, for the scheduler to work off.
    pub(super) touched: Vec<ThreadId>,
    /// Some may have gone since.
    pub(super) back_edges: Vec<BackEdge>,
    walks: u64,
    /// Kept for their capacity.
    pending: VecDeque<NodeId>,
    invalidated: Vec<NodeId>,
}

impl WaitNode {
    pub(super) fn is_isolated(&self) -> bool {
        self.inbound.is_empty() && self.outbound.is_empty()
    }

    pub(super) fn thread(&self) -> Option<ThreadId> {
        match self.kind {
            NodeKind::Thread(id) => Some(id),
            _ => None,
        }
    }

    fn key(&self) -> (u64, u64) {
        self.urgency.map_or(NO_URGENCY, Urgency::sort_key)
    }
}

impl WaitGraph {
    pub(super) fn add(&mut self, kind: NodeKind, own: Option<Urgency>, weight: u32) -> NodeId {
        let id = self.nodes.reuse(|| WaitNode {
            kind: NodeKind::Anonymous,
            own: None,
            urgency: None,
            own_weight: 0,
            lent_weight: 0,
            inbound: RankedQueue::default(),
            outbound: Vec::new(),
            mark: (0, None),
        });
        let node = &mut self.nodes[id];
        (node.kind, node.own, node.urgency, node.own_weight) = (kind, own, own, weight);
        self.touch(id);
        id
    }

    /// `serial` orders it among the equally urgent edges that lead to `to`.
    pub(super) fn link(&mut self, from: NodeId, to: NodeId, kind: WaitKind, serial: u64) -> EdgeId {
        let may_close = !self.nodes[from].inbound.is_empty() && !self.nodes[to].outbound.is_empty();
        let closes_cycle = from == to || (may_close && self.walk(to, from, |_, _| true));
        let cycle_id = closes_cycle.then(|| self.begin_walk());
        let (position, rank) = (self.nodes[from].outbound.len() as u32, self.nodes[from].key());
        let place = Place::numbered(1).expect("it is replaced below");
        let id = self.edges.insert(WaitEdge {
            from,
            to,
            kind,
            wait: None,
            place,
            position,
            weight: 0,
            cycle_id,
        });
        self.edges[id].place = self.nodes[to].inbound.insert((rank, serial), id);
        self.nodes[from].outbound.push(id);
        if let Some(cycle_id) = cycle_id {
            self.back_edges.push(BackEdge { edge: id, cycle_id, since: None, is_reported: false });
        }
        self.touch(to);
        self.raise(to);
        if self.reweigh(id) {
            self.spread_weight(to);
        }
        id
    }

    pub(super) fn unlink(&mut self, id: EdgeId) {
        let WaitEdge { from, to, place, position, weight, .. } = self.edges[id];
        self.edges[id].cycle_id = None;
        self.edges.release(id);
        let outbound = &mut self.nodes[from].outbound;
        outbound.swap_remove(position as usize);
        if let Some(&moved) = outbound.get(position as usize) {
            self.edges[moved].position = position;
        }
        self.nodes[to].inbound.remove(place);
        self.refresh(to);
        if weight > 0 {
            self.nodes[to].lent_weight -= u64::from(weight);
            self.spread_weight(to);
        }
        for end in [Some(from), (from != to).then_some(to)].into_iter().flatten() {
            match self.nodes[end].kind {
                NodeKind::Anonymous | NodeKind::Scope(_) if self.nodes[end].is_isolated() => {
                    self.nodes.release(end);
                }
                _ => self.touch(end),
            }
        }
    }

    pub(super) fn set_own(&mut self, id: NodeId, own: Option<Urgency>) {
        if std::mem::replace(&mut self.nodes[id].own, own) != own {
            self.touch(id);
            self.refresh(id);
        }
    }

    pub(super) fn set_own_weight(&mut self, id: NodeId, weight: u32) {
        if std::mem::replace(&mut self.nodes[id].own_weight, weight) != weight {
            self.spread_weight(id);
        }
    }

    pub(super) fn has_back_edge(&self, back_edge: &BackEdge) -> bool {
        self.edges.get(back_edge.edge).is_some_and(|it| it.cycle_id == Some(back_edge.cycle_id))
    }

    /// An edge that closed a cycle is on none any more.
    pub(super) fn clear_back_edge(&mut self, id: EdgeId) {
        self.edges[id].cycle_id = None;
        if self.reweigh(id) {
            self.spread_weight(self.edges[id].to);
        }
    }

    /// The thread that the urgency of `id` comes from, if that is another.
    pub(super) fn donor(&self, id: NodeId) -> Option<ThreadId> {
        let next = |&at: &NodeId| {
            let node = &self.nodes[at];
            let (_, edge) = node.inbound.peek().filter(|_| node.urgency != node.own)?;
            Some(self.edges[edge].from)
        };
        let donors = std::iter::successors(next(&id), next).take(MAX_STEPS_TO_DONOR);
        donors.filter(|&at| at != id).filter_map(|at| self.nodes[at].thread()).last()
    }

    /// The threads that `id` reaches and whose urgency is the same as its, but not their own.
    pub(super) fn donees(&mut self, id: NodeId) -> Vec<ThreadId> {
        let (walk, urgency, mut found) = (self.begin_walk(), self.nodes[id].urgency, Vec::new());
        self.nodes[id].mark = (walk, None);
        self.pending.push_back(id);
        while let Some(at) = self.pending.pop_front() {
            for position in 0..self.nodes[at].outbound.len() {
                let to = self.edges[self.nodes[at].outbound[position]].to;
                let node = &mut self.nodes[to];
                if node.mark.0 != walk && node.urgency == urgency && node.own != urgency {
                    node.mark = (walk, None);
                    found.extend(node.thread());
                    self.pending.push_back(to);
                }
            }
        }
        found
    }

    /// The cycle that `id` is on, along edges that pass `test`, beginning with itself.
    pub(super) fn cycle(
        &mut self,
        id: EdgeId,
        test: impl Fn(&WaitGraph, EdgeId) -> bool,
    ) -> Option<Vec<EdgeId>> {
        let WaitEdge { from, to, .. } = self.edges[id];
        (test(self, id) && self.walk(to, from, test)).then(|| {
            let came_by = |edge: &EdgeId| self.nodes[self.edges[*edge].from].mark.1;
            let mut cycle: Vec<_> = std::iter::successors(Some(id), came_by).collect();
            cycle[1..].reverse();
            cycle
        })
    }

    /// Whether `start` reaches `goal`. It visits no node twice.
    fn walk(
        &mut self,
        start: NodeId,
        goal: NodeId,
        test: impl Fn(&WaitGraph, EdgeId) -> bool,
    ) -> bool {
        let walk = self.begin_walk();
        self.nodes[start].mark = (walk, None);
        self.pending.push_back(start);
        while let Some(at) = self.pending.pop_front() {
            if at == goal {
                self.pending.clear();
                return true;
            }
            for position in 0..self.nodes[at].outbound.len() {
                let edge = self.nodes[at].outbound[position];
                let to = self.edges[edge].to;
                if self.nodes[to].mark.0 != walk && test(self, edge) {
                    self.nodes[to].mark = (walk, Some(edge));
                    self.pending.push_back(to);
                }
            }
        }
        false
    }

    fn begin_walk(&mut self) -> u64 {
        self.walks += 1;
        self.walks
    }

    fn touch(&mut self, id: NodeId) {
        self.touched.extend(self.nodes[id].thread());
    }

    /// The highest of its own urgency and what its inbound edges carry now.
    fn derive(&self, id: NodeId) -> Option<Urgency> {
        let node = &self.nodes[id];
        let inherited =
            node.inbound.peek().and_then(|(_, edge)| self.nodes[self.edges[edge].from].urgency);
        if outranks(inherited, node.own) { inherited } else { node.own }
    }

    /// Sets the urgency of `id` alone, and queues the nodes that it waits for.
    fn assign(&mut self, id: NodeId, urgency: Option<Urgency>) {
        self.nodes[id].urgency = urgency;
        self.touch(id);
        let key = self.nodes[id].key();
        for position in 0..self.nodes[id].outbound.len() {
            let edge = self.nodes[id].outbound[position];
            let WaitEdge { to, place, .. } = self.edges[edge];
            let inbound = &mut self.nodes[to].inbound;
            let ((_, serial), _) = inbound.get(place);
            inbound.remove(place);
            self.edges[edge].place = inbound.insert((key, serial), edge);
            self.pending.push_back(to);
        }
    }

    fn raise(&mut self, id: NodeId) {
        self.pending.push_back(id);
        while let Some(at) = self.pending.pop_front() {
            let derived = self.derive(at);
            if outranks(derived, self.nodes[at].urgency) {
                self.assign(at, derived);
            }
        }
    }

    /// Follows up any change to the own urgency or the inbound edges of `id`.
    fn refresh(&mut self, id: NodeId) {
        let (old, derived) = (self.nodes[id].urgency, self.derive(id));
        if outranks(derived, old) {
            return self.raise(id);
        }
        // Only on a cycle can what seems to hold it up have come from itself.
        if old.is_none() || (derived == old && self.back_edges.is_empty()) {
            return;
        }
        self.pending.push_back(id);
        while let Some(at) = self.pending.pop_front() {
            if self.nodes[at].urgency == old && self.nodes[at].own != old {
                self.assign(at, None);
                self.invalidated.push(at);
            }
        }
        self.pending.extend(self.invalidated.drain(..));
        self.raise(id);
    }

    /// Brings the weight that `id` carries up to date, and tells whether that has changed.
    fn reweigh(&mut self, id: EdgeId) -> bool {
        let WaitEdge { from, to, weight: old, cycle_id, .. } = self.edges[id];
        let total = u64::from(self.nodes[from].own_weight) + self.nodes[from].lent_weight;
        let new = if cycle_id.is_some() { 0 } else { total.try_into().unwrap_or(u32::MAX) };
        self.edges[id].weight = new;
        let inherited = &mut self.nodes[to].lent_weight;
        *inherited = *inherited - u64::from(old) + u64::from(new);
        new != old
    }

    /// It ends, since the edges that carry weight form no cycle.
    fn spread_weight(&mut self, id: NodeId) {
        self.pending.push_back(id);
        while let Some(at) = self.pending.pop_front() {
            self.touch(at);
            for position in 0..self.nodes[at].outbound.len() {
                let edge = self.nodes[at].outbound[position];
                if self.reweigh(edge) {
                    self.pending.push_back(self.edges[edge].to);
                }
            }
        }
    }
}

fn outranks(a: Option<Urgency>, b: Option<Urgency>) -> bool {
    a.is_some_and(|a| b.is_none_or(|b| a.outranks(b)))
}
