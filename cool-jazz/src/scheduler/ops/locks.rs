//! Waiting at a lock. Its waiters donate to its holders, through the lock's own node.
//!
//! The lock numbers its waiters and its holds, and the scheduler only gives those numbers back.

use std::sync::Arc;

use sched_policies::{ThreadId, Urgency};

use crate::scheduler::Scheduler;
use crate::scheduler::deferred::SuspensionWatcher;
use crate::scheduler::events::Decision;
use crate::scheduler::ids::{LinkId, LockId, LockWaiterId, NodeId};
use crate::scheduler::locks::Dequeued;
use crate::scheduler::wait_graph::{
    LEAST_UNSUSPENDED, NO_URGENCY, NewLink, NodeKind, WaitKind, WaitRank,
};
use crate::scheduler::waits::{WaitList, WaitReason};

/// A lock as its first waiter finds it.
pub(crate) struct LockState<'a, H> {
    pub(crate) name: &'a Arc<str>,
    /// A waiter needs only one of the holders to let go.
    pub(crate) is_any_enough: bool,
    /// Up to [`MAX_HOLDERS`](crate::scheduler::MAX_HOLDERS), each with the number of its hold.
    pub(crate) holders: H,
}

impl Scheduler {
    /// `watcher` is told, with `number`, whenever the running `thread` is suspended or resumed, until
    /// the waiter is [removed](Scheduler::remove_lock_waiter).
    pub(crate) fn add_lock_waiter(
        &mut self,
        thread: ThreadId,
        watcher: Arc<dyn SuspensionWatcher>,
        number: u32,
    ) -> LockWaiterId {
        let begin = |id| self.waits.begin(None, WaitReason::Lock(id));
        let (id, wait) = self.locks.add_waiter(thread, (watcher, number), begin);
        self.list_wait(wait, thread, WaitList::Queued);
        id
    }

    /// It is in no queue, and the caller has its own reference to its watcher.
    pub(crate) fn remove_lock_waiter(&mut self, id: LockWaiterId) {
        let wait = self.locks.remove_waiter(id);
        self.end_wait(wait);
    }

    /// Puts `waiter` in the queue `lock`, or else in a new one. `serial` orders it among its equals.
    pub(crate) fn wait_at_lock(
        &mut self,
        lock: Option<LockId>,
        state: LockState<'_, impl Iterator<Item = (u32, ThreadId)>>,
        (waiter, serial): (LockWaiterId, u64),
    ) -> LockId {
        self.change_graph(|this| {
            let lock = lock.unwrap_or_else(|| this.open_lock(state));
            let ((thread, wait), to) = (this.locks.waiter(waiter), this.locks.node(lock));
            let living = this.living_node(thread);
            let from = living.unwrap_or_else(|| this.graph.add(NodeKind::Anonymous, None, 0));
            let new = NewLink { kind: WaitKind::Lock, queue: 0, serial, wait: Some(wait) };
            let link = this.graph.link(from, to, new);
            this.locks.enqueue(waiter, lock, (this.key_at_lock(thread, link), serial), link);
            if living.is_some() {
                let holder = this.graph.holder(to);
                let wait = Decision::Wait { on: WaitKind::Lock, resource: to.number(), holder };
                this.trace(thread, this.threads[thread].current_message, wait);
            }
            lock
        })
    }

    /// Takes `waiter` out of its queue. True if it was the last, and the queue is gone.
    pub(crate) fn leave_lock(&mut self, waiter: LockWaiterId) -> bool {
        let Dequeued { link, emptied } = self.locks.dequeue(waiter);
        self.change_graph(|this| {
            let successor = this.graph.successor(link);
            this.remove_link(link);
            // The lock asks who is next before any job can be resumed.
            successor.inspect(|&wait| this.rerank_wait(wait));
            emptied.inspect(|&lock| this.close_lock(lock)).is_some()
        })
    }

    /// The holder may have ended, while its guard lives on elsewhere.
    pub(crate) fn hold_lock(&mut self, lock: LockId, number: u32, holder: ThreadId) {
        self.change_graph(|this| {
            let Some(to) = this.living_node(holder) else { return };
            let (from, serial) = (this.locks.node(lock), this.next_serial());
            let new = NewLink { kind: WaitKind::Lock, queue: 0, serial, wait: None };
            this.locks.add_hold(lock, number, this.graph.link(from, to, new));
            let hold = Decision::Hold { resource: from.number() };
            this.trace(holder, this.threads[holder].current_message, hold);
        });
    }

    pub(crate) fn let_go_of_lock(&mut self, lock: LockId, number: u32) {
        self.locks.remove_hold(lock, number).inspect(|&link| self.remove_link(link));
    }

    /// The rank and the number of the waiter to be served next. Suspended threads come last, and with
    /// no urgency, as they would only keep what they are given from the others.
    pub(crate) fn first_at_lock(&self, lock: LockId) -> Option<(WaitRank, u32)> {
        self.locks.first(lock)
    }

    /// The first part of the rank that `id` has among waiters. The id may be stale.
    pub(crate) fn waiter_key(&self, id: ThreadId) -> (u64, u64) {
        let awake = self.threads.get(id).filter(|tcb| !tcb.is_suspended);
        awake.map_or(NO_URGENCY, |tcb| tcb.record.urgency.sort_key().min(LEAST_UNSUSPENDED))
    }

    pub(super) fn rerank_at_lock(&mut self, waiter: LockWaiterId) {
        if let Some(link) = self.locks.link(waiter) {
            self.locks.set_key(waiter, self.key_at_lock(self.locks.waiter(waiter).0, link));
        }
    }

    fn key_at_lock(&self, thread: ThreadId, link: LinkId) -> (u64, u64) {
        if self.is_suspended(thread) {
            return NO_URGENCY;
        }
        let urgency =
            self.graph.urgency(self.graph.ends(link).0).filter(|_| self.graph.is_first(link));
        urgency.map_or(NO_URGENCY, Urgency::sort_key).min(LEAST_UNSUSPENDED)
    }

    fn open_lock(&mut self, state: LockState<'_, impl Iterator<Item = (u32, ThreadId)>>) -> LockId {
        let kind = NodeKind::Lock { name: state.name.clone(), is_any_enough: state.is_any_enough };
        let lock = self.locks.open(self.graph.add(kind, None, 0));
        state.holders.for_each(|(number, holder)| self.hold_lock(lock, number, holder));
        lock
    }

    fn close_lock(&mut self, lock: LockId) {
        while let Some(link) = self.locks.pop_hold(lock) {
            self.remove_link(link);
        }
        self.graph.close(self.locks.close(lock));
    }

    fn living_node(&mut self, id: ThreadId) -> Option<NodeId> {
        self.is_alive(id).then(|| self.node_of(id))
    }
}
