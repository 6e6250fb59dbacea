//! Suspending a thread. Meanwhile it is given nothing that others could use, so each thread has a
//! list of its waits for room and for locks.

use sched_policies::{ThreadId, Why};

use crate::scheduler::Scheduler;
use crate::scheduler::deferred::Deferred;
use crate::scheduler::ids::WaitId;
use crate::scheduler::threads::{GraphLink, TcbState};
use crate::scheduler::waits::{WaitLinks, WaitReason, Wake};

impl Scheduler {
    /// `id` has not ended.
    pub(crate) fn suspend(&mut self, id: ThreadId) {
        let tcb = &mut self.threads[id];
        if tcb.is_told_to_stop || std::mem::replace(&mut tcb.is_suspended, true) {
            return;
        }
        self.deferred.extend(tcb.is_mid_step.then_some(Deferred::Stop));
        match tcb.state {
            TcbState::Running => self.run_queue.mark_misplaced(),
            TcbState::Ready => self.deschedule(id, TcbState::Ready, Why::Changed),
            TcbState::Held => self.requeue_at_home(id),
            _ => {}
        }
        self.notify_suspension(id);
    }

    /// `id` has not ended.
    pub(crate) fn unsuspend(&mut self, id: ThreadId) {
        let tcb = &mut self.threads[id];
        if !std::mem::take(&mut tcb.is_suspended) {
            return;
        }
        if tcb.state == TcbState::Suspended {
            self.make_ready(id, Why::Woken);
        }
        self.notify_suspension(id);
        // Others may have been granted room in its place.
        if self.threads[id].link != GraphLink::None {
            self.node_of(id);
            self.propagate();
            self.rerank_sender(id);
        }
    }

    /// The id may be stale.
    pub(super) fn is_suspended(&self, id: ThreadId) -> bool {
        self.threads.get(id).is_some_and(|tcb| tcb.is_suspended)
    }

    /// Uses `wake` whenever `id` is suspended or resumed, until the wait is ended.
    pub(crate) fn watch_suspension(&mut self, id: ThreadId, wake: Wake) -> WaitId {
        let wait = self.register_wait(None, wake);
        self.link_wait(wait, id);
        wait
    }

    pub(super) fn link_wait(&mut self, wait: WaitId, thread: ThreadId) {
        let next = self.threads[thread].first_wait.replace(wait);
        self.waits[wait].links = Some(WaitLinks { thread, prev: None, next });
        self.relink(next, |links| links.prev = Some(wait));
    }

    #[inline]
    pub(super) fn unlink_wait(&mut self, wait: WaitId) {
        let Some(WaitLinks { thread, prev, next }) = self.waits[wait].links.take() else { return };
        self.relink(next, |links| links.prev = prev);
        self.relink(prev, |links| links.next = next);
        if prev.is_none() {
            self.threads[thread].first_wait = next;
        }
    }

    /// `id` has ended, and its futures may live on elsewhere.
    #[inline]
    pub(super) fn detach_waits(&mut self, id: ThreadId) {
        if std::mem::take(&mut self.threads[id].is_suspended) {
            self.notify_suspension(id);
        }
        while let Some(wait) = self.threads[id].first_wait {
            self.unlink_wait(wait);
        }
    }

    fn notify_suspension(&mut self, id: ThreadId) {
        let mut next = self.threads[id].first_wait;
        while let Some(id) = next {
            let wait = &self.waits[id];
            next = wait.links.and_then(|links| links.next);
            match (&wait.reason, &wait.wake) {
                (WaitReason::Send(_), _) => self.on_sender_suspension(id),
                // It is a lock's, whose clone runs no user code.
                (_, Some(Wake::Foreign(waker))) => {
                    self.deferred.push(Deferred::Wake(waker.clone()))
                }
                _ => {}
            }
        }
    }

    fn relink(&mut self, wait: Option<WaitId>, change: impl FnOnce(&mut WaitLinks)) {
        wait.and_then(|wait| self.waits[wait].links.as_mut()).map(change);
    }
}
