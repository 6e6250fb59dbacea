//! What the scheduler knows of a lock, which is nothing until one of its threads has to wait. It
//! then keeps that lock's waiters in order, and has them lend to its holders.

use std::sync::Arc;

use sched_policies::{ThreadId, Urgency};

use super::Scheduler;
use super::events::Decision;
use super::graph::{EdgeId, NodeId, Party, Rank, WaitKind};

impl Scheduler {
    /// With `is_any_enough`, a waiter needs only one of the holders to let go.
    pub(crate) fn open_lock(&mut self, name: Arc<str>, is_any_enough: bool) -> NodeId {
        self.graph.add(Party::Lock { name, is_any_enough }, None, 0)
    }

    /// All its edges have been [cut](Scheduler::cut).
    pub(crate) fn close_lock(&mut self, lock: NodeId) {
        debug_assert!(self.graph.nodes[lock].is_alone());
        self.graph.nodes[lock].party = Party::Nobody;
        self.graph.nodes.release(lock);
    }

    /// `turn` orders the waiter among its equals. The id may be stale.
    pub(crate) fn wait_at_lock(&mut self, lock: NodeId, waiter: ThreadId, turn: u64) -> EdgeId {
        let Some(from) = self.living_node(waiter) else {
            let nobody = self.graph.add(Party::Nobody, None, 0);
            return self.graph.link(nobody, lock, WaitKind::Lock, turn);
        };
        let edge = self.graph.link(from, lock, WaitKind::Lock, turn);
        let first_hold = self.graph.nodes[lock].outbound.first();
        let holder = first_hold.and_then(|&it| self.graph.nodes[self.graph.edges[it].to].thread());
        let wait = Decision::Wait { on: WaitKind::Lock, resource: lock.number(), holder };
        self.trace(waiter, self.threads[waiter].hand, wait);
        self.publish();
        edge
    }

    /// `None` if the holder has ended, and its guard lives on elsewhere.
    pub(crate) fn hold_lock(&mut self, lock: NodeId, holder: ThreadId) -> Option<EdgeId> {
        let (to, turn) = (self.living_node(holder)?, self.next_serial());
        let edge = self.graph.link(lock, to, WaitKind::Lock, turn);
        self.trace(holder, self.threads[holder].hand, Decision::Hold { resource: lock.number() });
        self.publish();
        Some(edge)
    }

    /// The rank of the most urgent waiter, which ends with its turn.
    pub(crate) fn first_at_lock(&self, lock: NodeId) -> Option<Rank> {
        Some(self.graph.nodes[lock].inbound.peek()?.0)
    }

    /// How reports name the lock that a [`Decision`] gives as its resource, while that is open.
    #[expect(dead_code, reason = "for the recorder")]
    pub(super) fn lock_name(&self, resource: u32) -> Option<&Arc<str>> {
        match &self.graph.nodes.get(NodeId::numbered(resource)?)?.party {
            Party::Lock { name, .. } => Some(name),
            _ => None,
        }
    }

    /// The id may be stale.
    pub(crate) fn urgency_of(&self, id: ThreadId) -> Option<Urgency> {
        Some(self.threads.get(id)?.record.urgency)
    }

    fn living_node(&mut self, id: ThreadId) -> Option<NodeId> {
        self.is_living(id).then(|| self.node_of(id))
    }
}
