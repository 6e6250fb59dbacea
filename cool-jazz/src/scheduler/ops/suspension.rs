//! Suspending a thread. Meanwhile it is given nothing that others could use, so each thread has a
//! list of its waits for room and for locks.

use sched_policies::{ThreadId, Why};

use crate::scheduler::Scheduler;
use crate::scheduler::deferred::Deferred;
use crate::scheduler::ids::WaitId;
use crate::scheduler::threads::TcbState;
use crate::scheduler::waits::{WaitList, WaitReason};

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
            TcbState::Held => self.requeue_held(id),
            _ => {}
        }
        self.sweep_list(id, WaitList::Queued, usize::MAX);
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
        self.sweep_list(id, WaitList::Queued, usize::MAX);
    }

    /// The id may be stale.
    pub(super) fn is_suspended(&self, id: ThreadId) -> bool {
        self.threads.get(id).is_some_and(|tcb| tcb.is_suspended)
    }

    /// The thread of `wait` has been suspended or resumed.
    pub(super) fn tell_of_suspension(&mut self, wait: WaitId) {
        self.rerank_wait(wait);
        match self.waits[wait].reason {
            WaitReason::Lock(waiter) => {
                let watcher = self.locks.watcher(waiter);
                self.deferred
                    .extend(watcher.map(|(lock, number)| Deferred::Suspension(lock, number)));
            }
            _ => self.on_sender_suspension(wait),
        }
    }
}
