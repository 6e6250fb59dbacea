//! What can be done to a thread from outside: terminating it, or changing its profile.
//! Unless it says otherwise, each method takes a thread that has not ended.

use sched_policies::{Profile, ThreadId, Why};

use crate::scheduler::Scheduler;
use crate::scheduler::deferred::Deferred;
use crate::scheduler::threads::TcbState;

impl Scheduler {
    /// The id may be stale.
    pub(crate) fn is_alive(&self, id: ThreadId) -> bool {
        self.threads
            .get(id)
            .is_some_and(|tcb| !matches!(tcb.state, TcbState::Ended | TcbState::Vacant))
    }

    /// Has `id` end at its next await outside a protected stretch. The id may be stale.
    pub(crate) fn terminate(&mut self, id: ThreadId) {
        if self.is_alive(id) {
            self.threads[id].is_told_to_stop = true;
            self.unsuspend(id);
            self.wake_to_stop(id);
        }
    }

    /// Whether the waits of the section `id` are to fail.
    #[inline]
    pub(crate) fn is_told_to_stop(&self, id: ThreadId) -> bool {
        self.is_shut_down || self.threads[id].must_stop()
    }

    /// Whether `id` must not pass its next await.
    pub(crate) fn is_to_stop(&self, id: ThreadId) -> bool {
        self.is_told_to_stop(id) || self.threads[id].is_suspended
    }

    /// The id may be stale.
    pub(crate) fn is_protected(&self, id: ThreadId) -> bool {
        self.is_alive(id) && self.threads[id].protections > 0
    }

    pub(crate) fn protect(&mut self, id: ThreadId) {
        self.threads[id].protections += 1;
    }

    /// The id may be stale.
    pub(crate) fn unprotect(&mut self, id: ThreadId) {
        if self.is_alive(id) {
            self.threads[id].protections -= 1;
            self.wake_to_stop(id);
        }
    }

    /// `change` must not drop the profile's custom data.
    pub(crate) fn change_profile(&mut self, id: ThreadId, change: impl FnOnce(&mut Profile)) {
        let tcb = &mut self.threads[id];
        let priority = tcb.record.profile.priority();
        change(&mut tcb.record.profile);
        // A task's priority is also that of the message it seems to handle, for others to inherit.
        let new = tcb.record.profile.priority();
        if let Some(current) =
            tcb.current_message.filter(|_| !tcb.mailbox.exists() && new != priority)
        {
            self.mailboxes[current].constraint.set_priority(new);
        }
        let urgency = tcb.record.urgency;
        self.update_weight(id);
        self.rank_thread_again(id);
        if self.threads[id].record.urgency == urgency {
            self.on_urgency_change(id);
        }
        // Even an idle thread may have a message to be released, which could now preempt.
        if self.has_timers() {
            self.request_timer_check();
        }
    }

    pub(crate) fn set_affinity(&mut self, id: ThreadId, affinity: u64) {
        self.run_queue.set_affinity(&mut self.threads[id], affinity, self.now);
    }

    fn wake_to_stop(&mut self, id: ThreadId) {
        match self.threads[id].state {
            _ if !self.threads[id].must_stop() => {}
            TcbState::Idle => {
                self.update_urgency(id);
                self.make_ready(id, Why::Woken);
            }
            _ => {
                self.deferred.extend(self.threads[id].is_mid_step.then_some(Deferred::Stop));
                self.wake(id);
            }
        }
    }
}
