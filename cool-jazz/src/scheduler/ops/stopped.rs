//! Steps that lose their processor before they end, by a preemption or by blocking.

use cool_jazz_collections::pooled;
use sched_policies::{ThreadId, Why};

use crate::scheduler::Scheduler;
use crate::scheduler::events::Decision;
use crate::scheduler::ids::ActivationId;
use crate::scheduler::threads::TcbState;

impl Scheduler {
    pub(crate) fn is_preemptible(&self, id: ThreadId) -> bool {
        self.threads[id].is_preemptible
    }

    /// The thread that is in the middle of a step on `p`.
    pub(crate) fn stepping(&self, p: usize) -> Option<ThreadId> {
        self.running(p).filter(|&id| self.threads[id].is_mid_step)
    }

    pub(crate) fn is_mid_step(&self, id: ThreadId) -> bool {
        self.threads[id].is_mid_step
    }

    /// The step on `p` has been stopped, and can go on at `activation_id`. Unless that `may_end_slice`,
    /// no equal starts in its place.
    pub(crate) fn preempt(
        &mut self,
        p: usize,
        id: ThreadId,
        activation_id: ActivationId,
        may_end_slice: bool,
    ) {
        if self.run_queue.is_step_ending(p) {
            self.force_yield(id);
        }
        if !may_end_slice {
            self.run_queue.prolong_slice(p, self.now);
        }
        let why = self.reason_to_yield(p).unwrap_or(Why::Preempted);
        self.threads[id].activation_id = Some(activation_id);
        self.deschedule(id, TcbState::Ready, why);
    }

    /// The step of `id` waits in the kernel at `activation_id`, and needs no processor until it is
    /// back.
    pub(crate) fn block(&mut self, id: ThreadId, activation_id: ActivationId, is_declared: bool) {
        self.threads[id].activation_id = Some(activation_id);
        self.deschedule(id, TcbState::Blocked, Why::Yielded);
        self.threads[id].blocked_at = Some(self.blocked.push_back(id));
        self.request_timer_check();
        self.trace(id, self.threads[id].current_message, Decision::Block { is_declared });
    }

    pub(crate) fn unblock(&mut self, id: ThreadId) {
        if self.threads[id].state == TcbState::Blocked {
            self.deschedule(id, TcbState::Ready, Why::Woken);
        }
    }

    /// Unblocks the threads whose activations pass `has_returned`.
    pub(crate) fn unblock_where(
        &mut self,
        mut has_returned: impl FnMut(ThreadId, ActivationId) -> bool,
    ) {
        let has_returned =
            |&id: &ThreadId| self.threads[id].activation_id.is_some_and(|it| has_returned(id, it));
        pooled::Vec::from_iter(self.blocked.iter().filter(has_returned))
            .into_iter()
            .for_each(|id| self.unblock(id));
    }

    /// The stopped step of `id`, which was chosen for `p`, goes on.
    pub(crate) fn continue_step(&mut self, p: usize, id: ThreadId) {
        let reason = self.run_queue.begin_step(p, false);
        self.note_dispatch(p, id, reason);
    }

    /// Takes a thread that has lost its processor from where it waits for another.
    #[cold]
    pub(super) fn dequeue_stopped(&mut self, id: ThreadId) {
        match self.threads[id].state {
            TcbState::Ready => self.withdraw(id),
            _ => drop(self.threads[id].blocked_at.take().map(|it| self.blocked.remove(it))),
        }
        // No dispatch follows, which would have seen to the timers that the step has set.
        self.request_timer_check();
    }
}
