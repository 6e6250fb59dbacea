//! Suspending a thread. Meanwhile it is given nothing that others could use, so each thread has a
//! list of its waits for room and for locks.

use sched_policies::{ThreadId, Why};

use super::lending::Link;
use super::threads::State;
use super::waits::Purpose;
use super::{Owed, Scheduler, WaitId, Wake};

/// A wait's place in the list of its thread.
#[derive(Clone, Copy)]
pub(super) struct Listing {
    thread: ThreadId,
    prev: Option<WaitId>,
    next: Option<WaitId>,
}

impl Scheduler {
    /// `id` has not ended.
    pub(crate) fn suspend(&mut self, id: ThreadId) {
        let tcb = &mut self.threads[id];
        if tcb.is_told_to_stop || std::mem::replace(&mut tcb.is_suspended, true) {
            return;
        }
        self.owed.extend(tcb.is_mid_step.then_some(Owed::Stop));
        match tcb.state {
            State::Running => self.evict(),
            State::Ready => self.put_down(id, State::Ready, Why::Changed),
            State::Held => self.move_at_home(id),
            _ => {}
        }
        self.review_waits(id);
    }

    /// `id` has not ended.
    pub(crate) fn unsuspend(&mut self, id: ThreadId) {
        let tcb = &mut self.threads[id];
        if !std::mem::take(&mut tcb.is_suspended) {
            return;
        }
        if tcb.state == State::Suspended {
            self.make_ready(id, Why::Woken);
        }
        self.review_waits(id);
        // Others may have been granted room in its place.
        if self.threads[id].link != Link::None {
            self.node_of(id);
            self.publish();
            self.rerank_sender(id);
        }
    }

    /// The id may be stale.
    pub(super) fn is_suspended(&self, id: ThreadId) -> bool {
        self.threads.get(id).is_some_and(|tcb| tcb.is_suspended)
    }

    /// Uses `wake` whenever `id` is suspended or resumed, until the wait is ended.
    pub(crate) fn watch_suspension(&mut self, id: ThreadId, wake: Wake) -> WaitId {
        let wait = self.wait_plainly(None, wake);
        self.list_wait(wait, id);
        wait
    }

    pub(super) fn list_wait(&mut self, wait: WaitId, thread: ThreadId) {
        let next = self.threads[thread].first_wait.replace(wait);
        self.waits[wait].listing = Some(Listing { thread, prev: None, next });
        self.relink(next, |listing| listing.prev = Some(wait));
    }

    #[inline]
    pub(super) fn unlist_wait(&mut self, wait: WaitId) {
        let Some(Listing { thread, prev, next }) = self.waits[wait].listing.take() else { return };
        self.relink(next, |listing| listing.prev = prev);
        self.relink(prev, |listing| listing.next = next);
        if prev.is_none() {
            self.threads[thread].first_wait = next;
        }
    }

    /// `id` has ended, and its futures may live on elsewhere.
    #[inline]
    pub(super) fn disown_waits(&mut self, id: ThreadId) {
        if std::mem::take(&mut self.threads[id].is_suspended) {
            self.review_waits(id);
        }
        while let Some(wait) = self.threads[id].first_wait {
            self.unlist_wait(wait);
        }
    }

    fn review_waits(&mut self, id: ThreadId) {
        let mut next = self.threads[id].first_wait;
        while let Some(id) = next {
            let wait = &self.waits[id];
            next = wait.listing.and_then(|listing| listing.next);
            match (&wait.purpose, &wait.wake) {
                (Purpose::Send(_), _) => self.on_sender_suspension(id),
                // It is a lock's, whose clone runs no user code.
                (_, Some(Wake::Foreign(waker))) => self.owed.push(Owed::Wake(waker.clone())),
                _ => {}
            }
        }
    }

    fn relink(&mut self, wait: Option<WaitId>, change: impl FnOnce(&mut Listing)) {
        wait.and_then(|wait| self.waits[wait].listing.as_mut()).map(change);
    }
}
