//! A wait is the scheduler's record of a pending future: whom to wake, and for what.
//!
//! The waits that something done to their thread concerns are also in one of that thread's lists.

use std::ops::{Index, IndexMut};
use std::task::Waker;

use cool_jazz_collections::{Place, Slab};
use sched_policies::ThreadId;

use super::ids::{EnvelopeId, LinkId, LockWaiterId, Slot, StoreId, WaitId, WaitListsId, kind};
use super::mailbox::WaitingSender;
use super::wait_graph::WaitKind;

/// Whom to wake. A thread of this runtime is woken under the lock, with no waker involved.
pub(crate) enum Wake {
    Thread(ThreadId),
    Foreign(Waker),
}

#[derive(Default)]
pub(super) struct Waits {
    entries: Slab<kind::Wait, WaitEntry>,
    lists: Slab<kind::WaitLists, WaitLists>,
}

pub(crate) struct WaitEntry {
    /// Taken when it is used.
    pub(super) wake: Option<Wake>,
    pub(super) reason: WaitReason,
    pub(super) donation: Option<Donation>,
    listed: Option<Listed>,
}

pub(super) enum WaitReason {
    /// A join or a receive. The thread waited for holds the id.
    Plain,
    /// A sleep: its timer until that fires, and the thread that it is part of, if any.
    Timer(Option<Place>, Option<ThreadId>),
    Send(WaitingSender),
    /// A call, with its request once that is posted. The caller and the reply both hold the id, and
    /// the last to let go frees it.
    Reply(ReplyState, Option<EnvelopeId>),
    Lock(LockWaiterId),
    Scope(EnvelopeId, LinkId),
}

#[derive(Clone, Copy)]
pub(crate) enum ReplyState {
    Pending,
    Sent(StoreId, Slot),
    /// The reply was dropped.
    Dropped,
    /// The caller has gone.
    Abandoned,
}

/// A wait's part in the wait graph.
#[derive(Clone, Copy)]
pub(super) struct Donation {
    pub(super) from: ThreadId,
    pub(super) to: ThreadId,
    pub(super) kind: WaitKind,
    /// `None` while it is lazy.
    pub(super) link: Option<LinkId>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum WaitList {
    /// Joins that donate, and were polled with the thread's own waker. The last polled is last.
    DirectJoins,
    /// Joins that donate, and were polled by a combinator with wakers of its own.
    IndirectJoins,
    /// Those of the latter that no longer donate, and have yet to be woken to find out if they should.
    LapsedJoins,
    /// Waits for room and for locks, which a suspension concerns.
    Queued,
    Scopes,
}

/// A walk through one list, which can be left and taken up again.
pub(crate) struct Sweep {
    lists: WaitListsId,
    pub(super) thread: ThreadId,
    pub(super) list: WaitList,
    pub(super) visited: usize,
    count: usize,
}

/// The lists of one thread. They outlast it until they are empty, as its futures may live on.
struct WaitLists {
    /// `None` once they have been released.
    thread: Option<ThreadId>,
    has_ended: bool,
    /// The first wait of each ring, and its length.
    rings: [(Option<WaitId>, usize); 5],
    /// Counts the thread's steps. The direct joins that were last polled before `expiry` are over.
    step: u64,
    expiry: u64,
}

#[derive(Clone, Copy)]
struct Listed {
    lists: WaitListsId,
    list: WaitList,
    prev: WaitId,
    next: WaitId,
    step: u64,
}

impl Waits {
    /// A wait that has been released has no waker and no donation, so it is filled in place.
    #[inline(always)]
    pub(super) fn begin(&mut self, wake: Option<Wake>, reason: WaitReason) -> WaitId {
        let new =
            || WaitEntry { wake: None, reason: WaitReason::Plain, donation: None, listed: None };
        let id = self.entries.reuse(new);
        let wait = &mut self.entries[id];
        std::mem::forget(std::mem::replace(&mut wait.wake, wake));
        wait.reason = reason;
        id
    }

    /// It has no waker and no donation, and is in no list.
    #[inline(always)]
    pub(super) fn release(&mut self, id: WaitId) {
        let WaitEntry { wake, donation, listed, .. } = &self.entries[id];
        debug_assert!(wake.is_none() && donation.is_none() && listed.is_none());
        self.entries.release(id);
    }

    /// Whatever is in the slot of `id`, which may have been released or used again.
    pub(super) fn get(&self, id: WaitId) -> Option<&WaitEntry> {
        self.entries.get(id)
    }

    /// Whatever is in the slot with `index`.
    pub(super) fn at_mut(&mut self, index: usize) -> Option<&mut WaitEntry> {
        self.entries.at_mut(index)
    }

    /// No slot has this index or a higher one.
    pub(super) fn end(&self) -> usize {
        self.entries.end()
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.lists.is_empty()
    }

    pub(super) fn open_lists(&mut self, thread: ThreadId) -> WaitListsId {
        let (thread, rings) = (Some(thread), [(None, 0); 5]);
        self.lists.insert(WaitLists { thread, has_ended: false, rings, step: 0, expiry: 0 })
    }

    /// Their thread has ended.
    pub(super) fn close_lists(&mut self, id: WaitListsId) {
        self.lists[id].has_ended = true;
        self.release_if_unused(id);
    }

    /// Puts `id` last in a list, and takes it out of any other.
    pub(super) fn enlist(&mut self, id: WaitId, lists: WaitListsId, list: WaitList) {
        self.delist(id);
        let WaitLists { rings, step, .. } = &mut self.lists[lists];
        let (first, len) = &mut rings[list as usize];
        let next = *first.get_or_insert(id);
        *len += 1;
        self.entries[id].listed = Some(Listed { lists, list, prev: id, next, step: *step });
        let prev = std::mem::replace(&mut self.listed(next).prev, id);
        self.listed(id).prev = prev;
        self.listed(prev).next = id;
    }

    /// Gives the list that it was in.
    #[inline]
    pub(super) fn delist(&mut self, id: WaitId) -> Option<(WaitListsId, WaitList)> {
        self.entries[id].listed.is_some().then(|| self.delist_slow(id))
    }

    /// The id may be stale.
    pub(super) fn first(&self, lists: WaitListsId, list: WaitList) -> Option<WaitId> {
        self.lists.get(lists)?.rings[list as usize].0
    }

    /// A step of the thread is over. The direct joins that it has not polled expire, and unless it
    /// `is_waiting` so do the others.
    pub(super) fn end_step(&mut self, id: WaitListsId, is_waiting: bool) {
        let lists = &mut self.lists[id];
        lists.step += 1;
        lists.expiry = lists.step - u64::from(is_waiting);
    }

    /// No join counts as polled in the thread's next step, unless it is.
    pub(super) fn forget_polls(&mut self, id: WaitListsId) {
        self.lists[id].step += 1;
    }

    /// The direct joins that have not expired, the last polled first.
    pub(super) fn polled_joins(&self, id: WaitListsId) -> impl Iterator<Item = &WaitEntry> {
        let WaitLists { rings, expiry, .. } = self.lists[id];
        let (first, len) = rings[WaitList::DirectJoins as usize];
        let prev = |wait: &WaitEntry| Some(&self.entries[wait.listed?.prev]);
        let last = first.and_then(|first| prev(&self.entries[first]));
        let all = std::iter::successors(last, move |wait| prev(wait)).take(len);
        all.take_while(move |wait| wait.listed.is_some_and(|listed| listed.step >= expiry))
    }

    /// A sweep of at most `max` waits. Of the direct joins it visits only those that have expired.
    pub(super) fn sweep(&self, id: WaitListsId, list: WaitList, max: usize) -> Sweep {
        let WaitLists { thread, rings, .. } = self.lists[id];
        let (thread, count) =
            (thread.expect("the lists are open"), rings[list as usize].1.min(max));
        Sweep { lists: id, thread, list, visited: 0, count }
    }

    /// The next wait of `sweep`, which thereby becomes the last of its list. If waits have left the
    /// list meanwhile, some may come twice.
    pub(super) fn advance(&mut self, sweep: &mut Sweep) -> Option<WaitId> {
        let lists = self.lists.get(sweep.lists).filter(|it| it.thread == Some(sweep.thread))?;
        let first = lists.rings[sweep.list as usize].0.filter(|_| sweep.visited < sweep.count)?;
        let Listed { lists: id, next, step, .. } = self.entries[first].listed?;
        if sweep.list == WaitList::DirectJoins && step >= lists.expiry {
            return None;
        }
        self.lists[id].rings[sweep.list as usize].0 = Some(next);
        sweep.visited += 1;
        Some(first)
    }

    #[inline(never)]
    fn delist_slow(&mut self, id: WaitId) -> (WaitListsId, WaitList) {
        let Listed { lists, list, prev, next, .. } = *self.listed(id);
        self.listed(prev).next = next;
        self.listed(next).prev = prev;
        self.entries[id].listed = None;
        let (first, len) = &mut self.lists[lists].rings[list as usize];
        *len -= 1;
        if *first == Some(id) {
            *first = (next != id).then_some(next);
        }
        self.release_if_unused(lists);
        (lists, list)
    }

    fn release_if_unused(&mut self, id: WaitListsId) {
        let lists = &mut self.lists[id];
        if lists.has_ended && lists.rings.iter().all(|&(_, len)| len == 0) {
            lists.thread = None;
            self.lists.release(id);
        }
    }

    fn listed(&mut self, id: WaitId) -> &mut Listed {
        self.entries[id].listed.as_mut().expect("the wait is in a list")
    }
}

impl Index<WaitId> for Waits {
    type Output = WaitEntry;

    #[inline(always)]
    fn index(&self, id: WaitId) -> &WaitEntry {
        &self.entries[id]
    }
}

impl IndexMut<WaitId> for Waits {
    #[inline(always)]
    fn index_mut(&mut self, id: WaitId) -> &mut WaitEntry {
        &mut self.entries[id]
    }
}

impl WaitEntry {
    pub(super) fn sleeper(&self) -> Option<ThreadId> {
        match self.reason {
            WaitReason::Timer(_, sleeper) => sleeper,
            _ => None,
        }
    }

    pub(super) fn link(&self) -> Option<LinkId> {
        self.donation?.link
    }
}
