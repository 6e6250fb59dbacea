//! The wait graph: who waits for whom, and the urgency and weight that flow along it.
//!
//! Only threads that wait or are waited for have a node. A lock is a node between its waiters and
//! its holders, so that neither side needs an edge to each of the other. Each wait is a *link*, and
//! the links of one kind between the same two nodes share an edge.
//!
//! A change takes effect at once on the nodes that it names. What follows from it goes on a
//! [`Worklist`].

mod cycles;
mod edge_map;
mod links;
mod propagation;
mod search;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use cool_jazz_collections::{Array, Id, Place, RankedQueue, Slab, pooled};
use sched_policies::{ThreadId, Urgency};

pub(super) use self::cycles::{CycleCheck, CycleEdge, REPORT_AFTER};
use self::cycles::{Cycles, Suspect};
use self::edge_map::{EdgeKey, EdgeMap};
use self::links::Link;
pub(crate) use self::propagation::Worklist;
pub(super) use self::propagation::{Change, Donees, Inherited, MAX_DONEES};
use super::ids::{LinkId, NodeId, WaitId, kind};
use super::piece::PIECE;

/// Sorts the most urgent first, and then the first to have come.
pub(crate) type WaitRank = ((u64, u64), u64);

pub(crate) const NO_URGENCY: (u64, u64) = (u64::MAX, u64::MAX);
/// The lowest urgency has the key [`NO_URGENCY`] too, which among waiters is to mean suspended.
pub(super) const LEAST_UNSUSPENDED: (u64, u64) = (NO_URGENCY.0, NO_URGENCY.1 - 1);

type EdgeId = Id<kind::Edge>;

pub(super) enum NodeKind {
    Thread(ThreadId),
    /// It stays until it is closed. With `is_any_enough`, a waiter needs only one holder to let go.
    Lock {
        name: Arc<str>,
        is_any_enough: bool,
    },
    /// A scope, a message that waits for room, or a thread that has ended. It goes with its last link.
    Anonymous,
}

/// What a link stands for.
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

#[derive(Clone, Copy)]
pub(super) struct NewLink {
    pub(super) kind: WaitKind,
    /// Tells the queues at one node apart, such as the inputs of a mailbox. Each has its own edge.
    pub(super) queue: u32,
    /// Orders the links of an edge, and equally urgent edges.
    pub(super) serial: u64,
    pub(super) wait: Option<WaitId>,
}

#[derive(Default)]
pub(super) struct WaitGraph {
    nodes: Slab<kind::Node, Node>,
    edges: Slab<kind::Edge, Edge>,
    links: Slab<kind::Link, Link>,
    shared_edges: EdgeMap,
    work: Worklist,
    cycles: Cycles,
    /// Numbers edges and searches, in the order of their making.
    clock: u64,
}

struct Node {
    /// `None` once it has been released. A worklist may outlast it.
    id: Option<NodeId>,
    kind: NodeKind,
    own: Option<Urgency>,
    urgency: Option<Urgency>,
    /// How many waits its urgency has come through, and from which node and thread.
    depth: u16,
    source: Option<NodeId>,
    donor: Option<ThreadId>,
    /// How many nodes have it as their source.
    heirs: u32,
    /// An urgency that it does not inherit for now, as that may have come round from itself.
    withheld: Option<Urgency>,
    own_weight: u32,
    lent_weight: u64,
    /// By urgency, depth and serial number.
    inbound: RankedQueue<((u64, u64), u16, u64), EdgeId>,
    /// Joins are second, so that a crowd of them does not keep the other waits from donating.
    outbound: [Outbound; 2],
    /// Its queues have grown too large to be kept for the next node in its slot.
    is_large: bool,
    /// The last search that came here, of those done in one go and of those done in pieces.
    marks: [u64; 2],
}

#[derive(Default)]
struct Outbound {
    edges: Array<EdgeId>,
    /// The edges before this donate, and the others are dormant.
    active: usize,
    /// While a change is being passed on, the next edge to get it.
    cursor: Option<usize>,
}

struct Edge {
    from: NodeId,
    to: NodeId,
    kind: WaitKind,
    queue: u32,
    first_link: Option<LinkId>,
    /// By serial number.
    later_links: Option<pooled::Box<RankedQueue<u64, LinkId>>>,
    /// Its place in the inbound edges of `to`, and in the outbound ones of `from`.
    place: Option<Place>,
    position: usize,
    serial: u64,
    /// By the graph's clock, or `u64::MAX` once it has been released.
    made_at: u64,
    /// What it carries: an urgency with its depth, and a weight.
    donation: Option<(Urgency, u16)>,
    weight: u32,
    suspect: Option<Suspect>,
}

impl WaitGraph {
    pub(super) fn add(&mut self, kind: NodeKind, own: Option<Urgency>, weight: u32) -> NodeId {
        let id = self.nodes.reuse(Node::vacant);
        let node = &mut self.nodes[id];
        (node.id, node.kind, node.own, node.urgency) = (Some(id), kind, own, own);
        node.own_weight = weight;
        self.touch(id);
        id
    }

    pub(super) fn link(&mut self, from: NodeId, to: NodeId, new: NewLink) -> LinkId {
        let key = EdgeKey::new(from, to, new.kind, new.queue);
        let edge = key.and_then(|key| self.shared_edges.get(key)).unwrap_or_else(|| {
            let edge = self.add_edge(from, to, new);
            key.inspect(|&key| self.shared_edges.insert(key, edge));
            edge
        });
        let id = self.add_link(edge, new);
        // A sender that was lazy until now may have an outdated place.
        if new.kind == WaitKind::Room {
            self.note_moved(edge, id);
        }
        id
    }

    pub(super) fn unlink(&mut self, id: LinkId) {
        let edge = self.remove_link(id);
        if self.edges[edge].first_link.is_none() {
            self.remove_edge(edge);
        }
    }

    pub(super) fn set_own(&mut self, id: NodeId, own: Option<Urgency>) {
        if std::mem::replace(&mut self.nodes[id].own, own) != own {
            self.touch(id);
            self.derive(id, 0);
        }
    }

    pub(super) fn set_own_weight(&mut self, id: NodeId, weight: u32) {
        if std::mem::replace(&mut self.nodes[id].own_weight, weight) != weight {
            self.pass_on(id, 0);
        }
    }

    /// Its thread has ended, or its lock has been closed. The node stays while it has links.
    pub(super) fn close(&mut self, id: NodeId) {
        self.nodes[id].kind = NodeKind::Anonymous;
        self.set_own(id, None);
        self.set_own_weight(id, 0);
        self.release_if_unused(id);
    }

    pub(super) fn urgency(&self, id: NodeId) -> Option<Urgency> {
        self.nodes[id].urgency
    }

    pub(super) fn thread(&self, id: NodeId) -> Option<ThreadId> {
        self.nodes[id].thread()
    }

    /// Whether some node has its urgency from `id`.
    pub(super) fn has_heirs(&self, id: NodeId) -> bool {
        self.nodes[id].heirs > 0
    }

    /// The thread of `id`, or else one that holds that lock.
    pub(super) fn holder(&self, id: NodeId) -> Option<ThreadId> {
        let node = &self.nodes[id];
        node.thread().or_else(|| self.thread(self.edges[node.outbound().next()?].to))
    }

    /// The id may be stale.
    pub(super) fn lock_name(&self, id: NodeId) -> Option<&Arc<str>> {
        match &self.nodes.get(id)?.kind {
            NodeKind::Lock { name, .. } => Some(name),
            _ => None,
        }
    }

    /// What each wait of `id` is, and for which node.
    pub(super) fn waits_of(&self, id: NodeId) -> impl Iterator<Item = (WaitKind, NodeId)> {
        self.nodes[id].outbound().flat_map(|id| {
            let edge = &self.edges[id];
            std::iter::repeat_n((edge.kind, edge.to), edge.links())
        })
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.nodes.is_empty() && self.edges.is_empty() && self.links.is_empty()
    }

    fn add_edge(&mut self, from: NodeId, to: NodeId, new: NewLink) -> EdgeId {
        let (NewLink { kind, queue, serial, .. }, made_at) = (new, self.tick());
        let position = self.nodes[from].outbound[kind.side()].edges.len();
        let id = self.edges.insert(Edge {
            from,
            to,
            kind,
            queue,
            first_link: None,
            later_links: None,
            place: None,
            position,
            serial,
            made_at,
            donation: None,
            weight: 0,
            suspect: None,
        });
        let waiter = &mut self.nodes[from];
        let outbound = &mut waiter.outbound[kind.side()];
        waiter.is_large |= position > PIECE;
        outbound.edges.push(id);
        // It goes ahead of the dormant ones.
        let dormant = std::mem::replace(&mut outbound.edges[outbound.active], id);
        outbound.edges[position] = dormant;
        self.edges[dormant].position = position;
        self.edges[id].position = outbound.active;
        outbound.active += 1;

        let other = &mut self.nodes[to];
        self.edges[id].place = Some(other.inbound.insert((NO_URGENCY, u16::MAX, serial), id));
        other.is_large |= other.inbound.len() > PIECE;
        self.look_for_cycle(id);
        self.touch(to);
        self.carry(id, 0);
        id
    }

    fn remove_edge(&mut self, id: EdgeId) {
        self.acquit(id);
        let Edge { from, to, kind, queue, place, position, weight, .. } = self.edges[id];
        (self.edges[id].made_at, self.edges[id].later_links) = (u64::MAX, None);
        self.edges.release(id);
        EdgeKey::new(from, to, kind, queue).inspect(|&key| self.shared_edges.remove(key));
        let outbound = &mut self.nodes[from].outbound[kind.side()];
        outbound.edges.swap_remove(position);
        outbound.active = outbound.active.min(outbound.edges.len());
        let moved = outbound.edges.get(position).copied();
        moved.inspect(|&moved| self.edges[moved].position = position);

        self.nodes[to].inbound.remove(place.expect("an edge has a place"));
        self.derive(to, 0);
        self.reweigh(to, (weight, 0), 0);
        // It may have been dormant, or have got behind the cursor.
        moved.inspect(|&moved| self.carry(moved, 0));
        for end in [Some(from), (from != to).then_some(to)].into_iter().flatten() {
            self.touch(end);
            self.release_if_unused(end);
        }
    }

    fn release_if_unused(&mut self, id: NodeId) {
        let node = &self.nodes[id];
        if matches!(node.kind, NodeKind::Anonymous) && node.is_isolated() {
            self.release(id);
        }
    }

    fn release(&mut self, id: NodeId) {
        let node = &mut self.nodes[id];
        (node.id, node.kind, node.withheld) = (None, NodeKind::Anonymous, None);
        if node.is_large {
            *node = Node::vacant();
        }
        self.nodes.release(id);
    }

    /// The node that is now in the slot of `id`, which may be stale.
    fn living(&self, id: NodeId) -> Option<NodeId> {
        self.nodes.get(id)?.id
    }

    fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }
}

impl Node {
    fn vacant() -> Node {
        Node {
            id: None,
            kind: NodeKind::Anonymous,
            own: None,
            urgency: None,
            depth: 0,
            source: None,
            donor: None,
            heirs: 0,
            withheld: None,
            own_weight: 0,
            lent_weight: 0,
            inbound: RankedQueue::new(),
            outbound: Default::default(),
            is_large: false,
            marks: [0; 2],
        }
    }

    fn thread(&self) -> Option<ThreadId> {
        match self.kind {
            NodeKind::Thread(id) => Some(id),
            _ => None,
        }
    }

    fn is_isolated(&self) -> bool {
        self.inbound.is_empty() && !self.is_waiting()
    }

    fn is_waiting(&self) -> bool {
        !(self.outbound[0].edges.is_empty() && self.outbound[1].edges.is_empty())
    }

    fn degree(&self) -> usize {
        self.outbound[0].edges.len() + self.outbound[1].edges.len()
    }

    fn outbound(&self) -> impl Iterator<Item = EdgeId> {
        self.outbound.iter().flat_map(|side| side.edges.iter().copied())
    }
}

impl WaitKind {
    /// Which of a node's outbound edges it belongs to.
    fn side(self) -> usize {
        usize::from(self == WaitKind::Join)
    }
}
