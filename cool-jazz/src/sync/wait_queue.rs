//! Who gets a raw semaphore's permits when there are not enough.
//!
//! They are granted to the most urgent waiter, who is woken to come and take them. Until it does, a
//! more urgent newcomer takes them instead. Otherwise an urgent thread that unlocks and locks again
//! would wait for a lax one each time. A waiter that is suspended is granted none.

use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::sync::{Arc, Weak};
use std::task::{Poll, Waker};

use sched_policies::Urgency;

use super::raw_semaphore::{
    Contended, HeldPermits, PermitRequest, Permits, SemaphoreKind, SemaphoreLabel,
};
use super::runtime_queue::{AfterUnlock, RuntimeQueues, RuntimeThread};
use crate::domain::{ThreadAddress, current};
use crate::scheduler::{NO_URGENCY, WaitRank};

/// Orders waiters that are equally urgent, and names each.
pub(super) type WaiterId = u64;

/// That of a waiter outside any runtime.
const EXTERNAL_URGENCY: Urgency = Urgency::level(0);

pub(super) struct WaitQueue {
    kind: SemaphoreKind,
    own: Weak<Contended>,
    last_id: WaiterId,
    waiters: BTreeMap<WaiterId, Waiter>,
    /// The grants that have yet to be taken, by the ids of their waiters.
    grants: BTreeMap<WaiterId, HeldPermits>,
    /// The waiters outside any runtime: first the others, then the readers.
    external: [BTreeSet<WaiterId>; 2],
    runtime_queues: RuntimeQueues,
}

struct Waiter {
    request: PermitRequest,
    thread: Option<RuntimeThread>,
    /// Taken when it is used.
    waker: Option<Waker>,
    /// A grant that everybody got, and that nobody else therefore needs.
    is_broadcast: bool,
}

impl WaitQueue {
    pub(super) fn new(label: SemaphoreLabel, own: Weak<Contended>) -> WaitQueue {
        let what = match label.kind {
            SemaphoreKind::Mutex => "mutex",
            SemaphoreKind::RwLock => "read-write lock",
            SemaphoreKind::Semaphore => "semaphore",
            SemaphoreKind::Signal(what) => what,
        };
        let at = label.made_at;
        let name: Arc<str> = match label.name {
            Some(name) => format!("{what} {name:?}").into(),
            None => format!("the {what} made at {}:{}", at.file(), at.line()).into(),
        };
        WaitQueue {
            kind: label.kind,
            own,
            last_id: 0,
            waiters: BTreeMap::new(),
            grants: BTreeMap::new(),
            external: Default::default(),
            runtime_queues: RuntimeQueues::new(name, label.kind),
        }
    }

    #[inline]
    pub(super) fn waiting(&self) -> usize {
        self.waiters.len() - self.grants.len()
    }

    #[inline]
    pub(super) fn is_anyone_waiting(&self) -> bool {
        self.waiting() > 0
    }

    #[cfg(test)]
    pub(super) fn waiting_threads(&self) -> Vec<ThreadAddress> {
        let waiting = self.waiters.iter().filter(|(id, _)| !self.grants.contains_key(id));
        waiting
            .filter_map(|(_, waiter)| waiter.thread.as_ref().map(RuntimeThread::address))
            .collect()
    }

    /// Adds the caller to the waiters. It may be granted its request at once.
    pub(super) fn add_waiter(
        &mut self,
        request: PermitRequest,
        permits: &mut Permits,
        after: &mut AfterUnlock,
    ) -> WaiterId {
        self.last_id += 1;
        let (id, thread) = (self.last_id, self.caller(after));
        // A signal is for those who waited when it came.
        if !matches!(self.kind, SemaphoreKind::Signal(_)) {
            self.revoke_outranked(thread.as_ref(), request, permits, after);
        }
        self.waiters.insert(id, Waiter { request, thread, waker: None, is_broadcast: false });
        self.link(id, permits, after);
        self.grant_available(permits, after);
        id
    }

    /// Meets `request` at once, if all who wait are suspended.
    pub(super) fn try_bypass(
        &mut self,
        request: PermitRequest,
        permits: &mut Permits,
        after: &mut AfterUnlock,
    ) -> Option<HeldPermits> {
        let is_free = permits.available >= request.permits
            && [false, true]
                .into_iter()
                .all(|is_read| self.first_unsuspended(is_read, after).is_none());
        is_free.then(|| self.add_holder(request.permits, current::thread(), permits, after))
    }

    /// A waiter has been suspended or resumed.
    pub(super) fn on_suspension_change(&mut self, permits: &mut Permits, after: &mut AfterUnlock) {
        let is_suspended = |id: &WaiterId| {
            let Waiter { thread, is_broadcast, .. } = &self.waiters[id];
            !is_broadcast && thread.as_ref().is_some_and(|it| it.key() == NO_URGENCY)
        };
        for id in Vec::from_iter(self.grants.keys().copied().filter(is_suspended)) {
            if !matches!(self.kind, SemaphoreKind::Signal(_)) {
                self.revoke(id, permits, after);
                self.link(id, permits, after);
            } else if self.first_unsuspended(false, after).is_some() {
                // It may have seen its signal already, so another gets a copy.
                self.waiter(id).is_broadcast = true;
                permits.available += 1;
            }
        }
        self.grant_available(permits, after);
    }

    /// Ready once `id` has a grant.
    pub(super) fn poll(
        &mut self,
        id: WaiterId,
        waker: Waker,
        permits: &mut Permits,
        after: &mut AfterUnlock,
    ) -> Poll<()> {
        let old = self.waiter(id).waker.replace(waker);
        after.discard(old);
        // The future may have been moved to another thread.
        if self.waiter(id).thread.as_ref().map(RuntimeThread::address) != current::thread() {
            let grant = self.grants.remove(&id);
            match &grant {
                Some(grant) => self.remove_holder(grant, permits, after),
                None => self.unlink(id, after),
            }
            let new = self.caller(after);
            let old = std::mem::replace(&mut self.waiter(id).thread, new);
            after.discard_thread(old);
            match grant {
                Some(grant) => {
                    let grant = self.add_holder(grant.permits, current::thread(), permits, after);
                    self.grants.insert(id, grant);
                }
                None => {
                    self.link(id, permits, after);
                    self.grant_available(permits, after);
                }
            }
        }
        if !self.grants.contains_key(&id) {
            return Poll::Pending;
        }
        after.discard(self.waiter(id).waker.take());
        Poll::Ready(())
    }

    /// Follows a ready [`WaitQueue::poll`], under the same lock.
    pub(super) fn take_grant(&mut self, id: WaiterId, after: &mut AfterUnlock) -> HeldPermits {
        after.discard_thread(self.waiters.remove(&id).and_then(|waiter| waiter.thread));
        self.grants.remove(&id).expect("it has been granted")
    }

    pub(super) fn cancel(&mut self, id: WaiterId, permits: &mut Permits, after: &mut AfterUnlock) {
        match self.grants.remove(&id) {
            Some(grant) if self.waiter(id).is_broadcast => {
                self.remove_holder(&HeldPermits { permits: 0, ..grant }, permits, after);
            }
            Some(grant) => self.remove_holder(&grant, permits, after),
            None => self.unlink(id, after),
        }
        let waiter = self.waiters.remove(&id).expect("a waiter is cancelled once");
        after.discard(waiter.waker);
        after.discard_thread(waiter.thread);
        self.grant_available(permits, after);
    }

    pub(super) fn release(
        &mut self,
        held: &HeldPermits,
        permits: &mut Permits,
        after: &mut AfterUnlock,
    ) {
        self.remove_holder(held, permits, after);
        // After a writer come the readers that are ahead of the next writer, and no others until that
        // has had its turn. So no stream of readers can starve it.
        if held.permits > 1 {
            let writer = self.first(false, after);
            self.grant_each(permits, after, |queue, after| {
                let reader = queue.first_unsuspended(true, after)?;
                writer.is_none_or(|writer| reader < writer).then_some(reader.1)
            });
        }
        self.grant_available(permits, after);
    }

    /// Grants as many requests as there are permits for.
    pub(super) fn grant_available(&mut self, permits: &mut Permits, after: &mut AfterUnlock) {
        let mut left = permits.available;
        self.grant_each(permits, after, |queue, after| {
            let (_, id) = (left > 0).then(|| match queue.kind {
                // It is not kept, so a suspended waiter would miss it.
                SemaphoreKind::Signal(_) => queue.first(false, after),
                _ => queue
                    .first_unsuspended(false, after)
                    .or_else(|| queue.first_unsuspended(true, after)),
            })??;
            left = left.checked_sub(queue.waiter(id).request.permits)?;
            Some(id)
        });
        if let SemaphoreKind::Signal(_) = self.kind {
            permits.available = 0;
        }
    }

    /// Grants every waiter at a signal its request.
    pub(super) fn wake_all(&mut self, permits: &mut Permits, after: &mut AfterUnlock) {
        permits.available = self.waiting();
        self.grant_each(permits, after, |queue, after| {
            let (_, id) = queue.first(false, after)?;
            queue.waiter(id).is_broadcast = true;
            Some(id)
        });
    }

    pub(super) fn add_holder(
        &mut self,
        count: usize,
        holder: Option<ThreadAddress>,
        permits: &mut Permits,
        after: &mut AfterUnlock,
    ) -> HeldPermits {
        let holder = holder.filter(|_| !matches!(self.kind, SemaphoreKind::Signal(_)));
        let held = permits.take(count, holder);
        holder.inspect(|&holder| self.runtime_queues.add_holder(held.slot, holder, after));
        held
    }

    pub(super) fn remove_holder(
        &mut self,
        held: &HeldPermits,
        permits: &mut Permits,
        after: &mut AfterUnlock,
    ) {
        permits.give_back(held);
        self.runtime_queues.remove_holder(held.slot, after);
    }

    /// Grants the requests of the waiters that `next` names. All leave the queue before any becomes
    /// a holder, since each that leaves may change the urgency of every holder.
    fn grant_each(
        &mut self,
        permits: &mut Permits,
        after: &mut AfterUnlock,
        mut next: impl FnMut(&mut WaitQueue, &mut AfterUnlock) -> Option<WaiterId>,
    ) {
        let mut ids = Vec::new();
        while let Some(id) = next(self, after) {
            self.unlink(id, after);
            ids.push(id);
        }
        for id in ids {
            let Waiter { request, thread, waker, .. } = self.waiter(id);
            after.wake(waker.take());
            let (count, holder) = (request.permits, thread.as_ref().map(RuntimeThread::address));
            let held = self.add_holder(count, holder, permits, after);
            self.grants.insert(id, held);
        }
    }

    /// Takes back grants from less urgent waiters, the last first, until `request` could be met.
    fn revoke_outranked(
        &mut self,
        newcomer: Option<&RuntimeThread>,
        request: PermitRequest,
        permits: &mut Permits,
        after: &mut AfterUnlock,
    ) {
        // A reader leaves a writer its turn.
        if self.grants.is_empty() || request.is_read {
            return;
        }
        let key = |thread: Option<&RuntimeThread>| {
            thread.map_or(EXTERNAL_URGENCY.sort_key(), RuntimeThread::key)
        };
        let ranks = self.grants.keys().map(|id| (key(self.waiters[id].thread.as_ref()), *id));
        let (mut ranks, own) = (BinaryHeap::from_iter(ranks), key(newcomer));
        let mut revoked = Vec::new();
        while permits.available < request.permits
            && let Some((_, id)) = ranks.pop().filter(|&(last, _)| own < last)
        {
            self.revoke(id, permits, after);
            revoked.push(id);
        }
        revoked.into_iter().rev().for_each(|id| self.link(id, permits, after));
    }

    fn revoke(&mut self, id: WaiterId, permits: &mut Permits, after: &mut AfterUnlock) {
        let grant = self.grants.remove(&id).expect("it has just been found");
        self.remove_holder(&grant, permits, after);
    }

    fn caller(&self, after: &mut AfterUnlock) -> Option<RuntimeThread> {
        RuntimeThread::current(self.own.upgrade().expect("its semaphore is in use").into(), after)
    }

    fn first_unsuspended(&self, is_read: bool, after: &mut AfterUnlock) -> Option<WaitRank> {
        self.first(is_read, after).filter(|rank| rank.0 != NO_URGENCY)
    }

    fn first(&self, is_read: bool, after: &mut AfterUnlock) -> Option<WaitRank> {
        let external = self.external[usize::from(is_read)].first();
        let external = external.map(|&id| (EXTERNAL_URGENCY.sort_key(), id));
        external.into_iter().chain(self.runtime_queues.first(is_read, after)).min()
    }

    fn link(&mut self, id: WaiterId, permits: &Permits, after: &mut AfterUnlock) {
        let Waiter { request, thread, .. } = &self.waiters[&id];
        match thread {
            Some(thread) => {
                self.runtime_queues.add_waiter((id, request.is_read), thread, permits, after)
            }
            None => drop(self.external[usize::from(request.is_read)].insert(id)),
        }
    }

    fn unlink(&mut self, id: WaiterId, after: &mut AfterUnlock) {
        if !self.external.iter_mut().any(|ids| ids.remove(&id)) {
            self.runtime_queues.remove_waiter(id, after);
        }
    }

    fn waiter(&mut self, id: WaiterId) -> &mut Waiter {
        self.waiters.get_mut(&id).expect("a waiter stays until it takes its grant or is cancelled")
    }
}
