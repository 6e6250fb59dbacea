//! What the scheduler knows of a lock, which is nothing until one of its threads has to wait. It
//! then keeps that lock's waiters in order, and has them donate to its holders.

use std::sync::Arc;

use cool_jazz_collections::{Place, RankedQueue};
use sched_policies::ThreadId;

use crate::scheduler::Scheduler;
use crate::scheduler::events::Decision;
use crate::scheduler::ids::{EdgeId, NodeId};
use crate::scheduler::wait_graph::{NO_URGENCY, NodeKind, WaitKind, WaitRank};

/// The lowest urgency has the key [`NO_URGENCY`] too, which among waiters is to mean suspended.
const LEAST_UNSUSPENDED: (u64, u64) = (NO_URGENCY.0, NO_URGENCY.1 - 1);

impl Scheduler {
    /// With `is_any_enough`, a waiter needs only one of the holders to let go.
    pub(crate) fn open_lock(&mut self, name: Arc<str>, is_any_enough: bool) -> NodeId {
        self.graph.add(NodeKind::Lock { name, is_any_enough }, None, 0)
    }

    /// All its edges have been [removed](Scheduler::remove_edge).
    pub(crate) fn close_lock(&mut self, lock: NodeId) {
        debug_assert!(self.graph.nodes[lock].is_isolated());
        self.graph.nodes[lock].kind = NodeKind::Anonymous;
        self.graph.nodes.release(lock);
    }

    /// `serial` orders the waiter among its equals. The id may be stale.
    pub(crate) fn wait_at_lock(&mut self, lock: NodeId, waiter: ThreadId, serial: u64) -> EdgeId {
        let Some(from) = self.living_node(waiter) else {
            let nobody = self.graph.add(NodeKind::Anonymous, None, 0);
            return self.graph.link(nobody, lock, WaitKind::Lock, serial);
        };
        let edge = self.graph.link(from, lock, WaitKind::Lock, serial);
        let first_hold = self.graph.nodes[lock].outbound.first();
        let holder = first_hold.and_then(|&it| self.graph.nodes[self.graph.edges[it].to].thread());
        let wait = Decision::Wait { on: WaitKind::Lock, resource: lock.number(), holder };
        self.trace(waiter, self.threads[waiter].current_message, wait);
        self.propagate();
        edge
    }

    /// `None` if the holder has ended, and its guard lives on elsewhere.
    pub(crate) fn hold_lock(&mut self, lock: NodeId, holder: ThreadId) -> Option<EdgeId> {
        let (to, serial) = (self.living_node(holder)?, self.next_serial());
        let edge = self.graph.link(lock, to, WaitKind::Lock, serial);
        self.trace(
            holder,
            self.threads[holder].current_message,
            Decision::Hold { resource: lock.number() },
        );
        self.propagate();
        Some(edge)
    }

    /// The rank of the waiter to be served next, which ends with its serial number.
    pub(crate) fn first_at_lock(&self, lock: NodeId) -> Option<WaitRank> {
        let waiters = &self.graph.nodes[lock].inbound;
        let thread = |edge| self.graph.nodes[self.graph.edges[edge].from].thread();
        Some(self.next_to_serve(waiters, thread)?.1)
    }

    /// The first in `queue` and its rank. Suspended threads come last, and with no urgency, as they
    /// would only keep what they are given from the others.
    pub(super) fn next_to_serve<W: Copy>(
        &self,
        queue: &RankedQueue<WaitRank, W>,
        thread: impl Fn(W) -> Option<ThreadId>,
    ) -> Option<(Place, WaitRank)> {
        match queue.first_where(|_, waiter| !thread(waiter).is_some_and(|it| self.is_suspended(it)))
        {
            Some(place) => {
                let (key, serial) = queue.get(place).0;
                Some((place, (key.min(LEAST_UNSUSPENDED), serial)))
            }
            None => queue.first().map(|place| (place, (NO_URGENCY, queue.get(place).0.1))),
        }
    }

    /// How reports name the lock that a [`Decision`] gives as its resource, while that is open.
    pub(super) fn lock_name(&self, resource: u32) -> Option<&Arc<str>> {
        match &self.graph.nodes.get(NodeId::numbered(resource)?)?.kind {
            NodeKind::Lock { name, .. } => Some(name),
            _ => None,
        }
    }

    /// The first part of the rank that `id` has among waiters. The id may be stale.
    pub(crate) fn waiter_key(&self, id: ThreadId) -> (u64, u64) {
        let awake = self.threads.get(id).filter(|tcb| !tcb.is_suspended);
        awake.map_or(NO_URGENCY, |tcb| tcb.record.urgency.sort_key().min(LEAST_UNSUSPENDED))
    }

    fn living_node(&mut self, id: ThreadId) -> Option<NodeId> {
        self.is_alive(id).then(|| self.node_of(id))
    }
}
