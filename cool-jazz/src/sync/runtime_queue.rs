//! A raw semaphore as schedulers see it. Each runtime that has waiters in a queue keeps them in
//! order, and has them donate to those of its threads that hold permits.
//!
//! A scheduler is locked inside a raw semaphore's lock, and never the other way round.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Waker;

use sched_policies::ThreadId;

use super::raw_semaphore::{Permits, SemaphoreKind};
use super::wait_queue::WaiterId;
use crate::domain::{Shared, ThreadAddress, current};
use crate::error::contain;
use crate::preemption::{self, Hold};
use crate::scheduler::{DeferredList, EdgeId, NodeId, Scheduler, WaitId, WaitRank, Wake};

/// A thread of some runtime.
pub(super) struct RuntimeThread {
    shared: Arc<Shared>,
    thread: ThreadId,
    watch: WaitId,
}

impl RuntimeThread {
    /// `semaphore` is woken whenever the thread is suspended or resumed, until this is
    /// [discarded](AfterUnlock::discard_thread).
    pub(super) fn current(semaphore: Waker, after: &mut AfterUnlock) -> Option<RuntimeThread> {
        current::with_thread(|shared, thread| {
            let watch = after
                .with_scheduler(shared, |it| it.watch_suspension(thread, Wake::Foreign(semaphore)));
            RuntimeThread { shared: shared.clone(), thread, watch }
        })
    }

    pub(super) fn address(&self) -> ThreadAddress {
        ThreadAddress::new(self.shared.tag, self.thread)
    }

    /// Sorts the most urgent first.
    pub(super) fn key(&self) -> (u64, u64) {
        self.shared.lock().waiter_key(self.thread)
    }
}

/// What may run user code, and so is done on dropping this, after the raw semaphore has been unlocked.
pub(super) struct AfterUnlock {
    wakers: Vec<Waker>,
    deferred: Vec<(Arc<Shared>, DeferredList)>,
    unused_wakers: Vec<Waker>,
    /// The last reference to a runtime drops its policy.
    runtimes: Vec<Arc<Shared>>,
    /// A holder that has let go is lax again, and must not be preempted before it has woken the next.
    _hold: Hold,
}

impl AfterUnlock {
    pub(super) fn new() -> AfterUnlock {
        let (wakers, unused_wakers) = (Vec::new(), Vec::new());
        AfterUnlock {
            wakers,
            deferred: Vec::new(),
            unused_wakers,
            runtimes: Vec::new(),
            _hold: preemption::hold(),
        }
    }

    pub(super) fn wake(&mut self, waker: Option<Waker>) {
        self.wakers.extend(waker);
    }

    pub(super) fn discard(&mut self, waker: Option<Waker>) {
        // Ours own nothing.
        self.unused_wakers.extend(waker.filter(|waker| ThreadAddress::of(waker).is_none()));
    }

    pub(super) fn discard_thread(&mut self, runtime_thread: Option<RuntimeThread>) {
        if let Some(RuntimeThread { shared, watch, .. }) = runtime_thread {
            self.with_scheduler(&shared, |scheduler| scheduler.end_wait(watch));
            self.runtimes.push(shared);
        }
    }

    fn with_scheduler<R>(
        &mut self,
        shared: &Arc<Shared>,
        work: impl FnOnce(&mut Scheduler) -> R,
    ) -> R {
        let mut locked = shared.lock();
        let result = work(&mut locked);
        if locked.has_deferred() {
            let mut deferred = DeferredList::new();
            locked.swap_deferred(&mut deferred);
            self.deferred.push((shared.clone(), deferred));
        }
        result
    }
}

impl Drop for AfterUnlock {
    fn drop(&mut self) {
        self.wakers.drain(..).for_each(|waker| contain(|| waker.wake()));
        self.deferred.iter_mut().for_each(|(shared, deferred)| shared.run_deferred(deferred));
    }
}

pub(super) struct RuntimeQueues {
    name: Arc<str>,
    is_any_holder_enough: bool,
    all: Vec<RuntimeQueue>,
}

/// One runtime's queue of readers, or of other waiters. It exists only while that has any.
struct RuntimeQueue {
    shared: Arc<Shared>,
    is_read: bool,
    node: NodeId,
    waits: BTreeMap<WaiterId, EdgeId>,
    /// By the holder's slot.
    holds: BTreeMap<usize, EdgeId>,
}

impl RuntimeQueue {
    fn add_holder(&mut self, scheduler: &mut Scheduler, slot: usize, holder: ThreadId) {
        self.holds.extend(scheduler.hold_lock(self.node, holder).map(|edge| (slot, edge)));
    }
}

impl RuntimeQueues {
    pub(super) fn new(name: Arc<str>, kind: SemaphoreKind) -> RuntimeQueues {
        RuntimeQueues {
            name,
            is_any_holder_enough: kind == SemaphoreKind::Semaphore,
            all: Vec::new(),
        }
    }

    pub(super) fn first(&self, is_read: bool, after: &mut AfterUnlock) -> Option<WaitRank> {
        let queues = self.all.iter().filter(|queue| queue.is_read == is_read);
        queues
            .filter_map(|queue| {
                after.with_scheduler(&queue.shared, |it| it.first_at_lock(queue.node))
            })
            .min()
    }

    pub(super) fn add_waiter(
        &mut self,
        (id, is_read): (WaiterId, bool),
        RuntimeThread { shared, thread, .. }: &RuntimeThread,
        permits: &Permits,
        after: &mut AfterUnlock,
    ) {
        let is_own =
            |queue: &RuntimeQueue| queue.is_read == is_read && Arc::ptr_eq(&queue.shared, shared);
        after.with_scheduler(shared, |scheduler| {
            let index = self.all.iter().position(is_own).unwrap_or_else(|| {
                let node = scheduler.open_lock(self.name.clone(), self.is_any_holder_enough);
                let (waits, holds) = (BTreeMap::new(), BTreeMap::new());
                let mut queue =
                    RuntimeQueue { shared: shared.clone(), is_read, node, waits, holds };
                for (slot, holder) in permits.holders() {
                    holder.within(shared.tag).inspect(|&it| queue.add_holder(scheduler, slot, it));
                }
                self.all.push(queue);
                self.all.len() - 1
            });
            let queue = &mut self.all[index];
            queue.waits.insert(id, scheduler.wait_at_lock(queue.node, *thread, id));
        });
    }

    pub(super) fn remove_waiter(&mut self, id: WaiterId, after: &mut AfterUnlock) {
        let mut found = self.all.iter_mut().enumerate();
        let found = found.find_map(|(index, queue)| Some((index, queue.waits.remove(&id)?)));
        let (index, edge) = found.expect("a waiter is in a queue");
        let queue = &self.all[index];
        after.with_scheduler(&queue.shared, |scheduler| {
            scheduler.remove_edge(edge);
            if queue.waits.is_empty() {
                queue.holds.values().for_each(|&hold| scheduler.remove_edge(hold));
                scheduler.close_lock(queue.node);
            }
        });
        if queue.waits.is_empty() {
            // Its waiter still has a reference to the runtime.
            self.all.swap_remove(index);
        }
    }

    pub(super) fn add_holder(
        &mut self,
        slot: usize,
        holder: ThreadAddress,
        after: &mut AfterUnlock,
    ) {
        for queue in &mut self.all {
            if let Some(thread) = holder.within(queue.shared.tag) {
                after
                    .with_scheduler(&queue.shared.clone(), |it| queue.add_holder(it, slot, thread));
            }
        }
    }

    pub(super) fn remove_holder(&mut self, slot: usize, after: &mut AfterUnlock) {
        for queue in &mut self.all {
            if let Some(edge) = queue.holds.remove(&slot) {
                after.with_scheduler(&queue.shared, |scheduler| scheduler.remove_edge(edge));
            }
        }
    }
}
