//! What the scheduler knows of a lock, which is nothing until one of its threads has to wait. It
//! then keeps that lock's waiters in order, and knows its holders.

use std::sync::Arc;

use cool_jazz_collections::{Place, RankedQueue, Slab, pooled};
use sched_policies::ThreadId;

use super::deferred::{PIECE, SuspensionWatcher};
use super::ids::{LinkId, LockId, LockWaiterId, NodeId, WaitId, kind};
use super::wait_graph::WaitRank;

/// Of how many holders a lock tells the scheduler at a time. They could fill every processor.
pub(crate) const MAX_HOLDERS: usize = 64;

#[derive(Default)]
pub(super) struct Locks {
    locks: Slab<kind::Lock, Lock>,
    waiters: Slab<kind::LockWaiter, LockWaiter>,
}

#[derive(Default)]
struct Lock {
    node: Option<NodeId>,
    waiters: RankedQueue<WaitRank, LockWaiterId>,
    /// By the lock's own number for each.
    holds: pooled::Vec<(u32, LinkId)>,
    /// Its queue has grown too large to be kept for the next lock in its slot.
    is_large: bool,
}

/// A thread's wait, from its start until it takes its grant or is given up.
struct LockWaiter {
    thread: ThreadId,
    wait: Option<WaitId>,
    /// Its lock, and the lock's own number for it.
    watcher: Option<Arc<dyn SuspensionWatcher>>,
    number: u32,
    queued: Option<(LockId, Place, LinkId)>,
}

/// What a waiter's leaving has ended.
#[must_use]
pub(super) struct Dequeued {
    pub(super) link: LinkId,
    /// The lock, if that was its last waiter. It is then to be [closed](Locks::close).
    pub(super) emptied: Option<LockId>,
}

impl Locks {
    pub(super) fn open(&mut self, node: NodeId) -> LockId {
        let id = self.locks.reuse(Lock::default);
        self.locks[id].node = Some(node);
        id
    }

    /// It has no waiter and no hold. Gives its node.
    pub(super) fn close(&mut self, id: LockId) -> NodeId {
        let node = self.node(id);
        if self.locks[id].is_large {
            self.locks[id] = Lock::default();
        }
        self.locks.release(id);
        node
    }

    pub(super) fn node(&self, id: LockId) -> NodeId {
        self.locks[id].node.expect("the lock is open")
    }

    pub(super) fn add_hold(&mut self, id: LockId, number: u32, link: LinkId) {
        let holds = &mut self.locks[id].holds;
        debug_assert!(holds.len() < MAX_HOLDERS);
        holds.push((number, link));
    }

    pub(super) fn remove_hold(&mut self, id: LockId, number: u32) -> Option<LinkId> {
        let holds = &mut self.locks[id].holds;
        let position = holds.iter().position(|hold| hold.0 == number)?;
        Some(holds.remove(position).1)
    }

    pub(super) fn pop_hold(&mut self, id: LockId) -> Option<LinkId> {
        Some(self.locks[id].holds.pop()?.1)
    }

    /// `begin` makes its wait.
    pub(super) fn add_waiter(
        &mut self,
        thread: ThreadId,
        (watcher, number): (Arc<dyn SuspensionWatcher>, u32),
        begin: impl FnOnce(LockWaiterId) -> WaitId,
    ) -> (LockWaiterId, WaitId) {
        let waiter =
            LockWaiter { thread, wait: None, watcher: Some(watcher), number, queued: None };
        let id = self.waiters.insert(waiter);
        (id, *self.waiters[id].wait.insert(begin(id)))
    }

    /// It is in no queue. The caller has its own reference to the watcher.
    pub(super) fn remove_waiter(&mut self, id: LockWaiterId) -> WaitId {
        let (_, wait) = self.waiter(id);
        self.waiters[id].watcher = None;
        self.waiters.release(id);
        wait
    }

    pub(super) fn waiter(&self, id: LockWaiterId) -> (ThreadId, WaitId) {
        let LockWaiter { thread, wait, .. } = self.waiters[id];
        (thread, wait.expect("a waiter has its wait"))
    }

    pub(super) fn watcher(&self, id: LockWaiterId) -> Option<(Arc<dyn SuspensionWatcher>, u32)> {
        Some((self.waiters[id].watcher.clone()?, self.waiters[id].number))
    }

    /// `None` unless it is in a queue.
    pub(super) fn link(&self, id: LockWaiterId) -> Option<LinkId> {
        Some(self.waiters[id].queued?.2)
    }

    pub(super) fn enqueue(&mut self, id: LockWaiterId, at: LockId, rank: WaitRank, link: LinkId) {
        let lock = &mut self.locks[at];
        self.waiters[id].queued = Some((at, lock.waiters.insert(rank, id), link));
        lock.is_large |= lock.waiters.len() > PIECE;
    }

    pub(super) fn dequeue(&mut self, id: LockWaiterId) -> Dequeued {
        let (lock, place, link) = self.waiters[id].queued.take().expect("the waiter is in a queue");
        let waiters = &mut self.locks[lock].waiters;
        waiters.remove(place);
        Dequeued { link, emptied: waiters.is_empty().then_some(lock) }
    }

    pub(super) fn set_key(&mut self, id: LockWaiterId, key: (u64, u64)) {
        let Some((lock, place, _)) = &mut self.waiters[id].queued else { return };
        let waiters = &mut self.locks[*lock].waiters;
        let ((old, serial), _) = waiters.get(*place);
        if key != old {
            waiters.remove(*place);
            *place = waiters.insert((key, serial), id);
        }
    }

    /// The rank of the waiter to be served next, and the lock's own number for it.
    pub(super) fn first(&self, id: LockId) -> Option<(WaitRank, u32)> {
        let (rank, waiter) = self.locks[id].waiters.peek()?;
        Some((rank, self.waiters[waiter].number))
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.locks.is_empty() && self.waiters.is_empty()
    }
}
