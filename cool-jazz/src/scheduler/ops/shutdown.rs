//! Ending all threads: draining them, terminating them, and dropping those that are left.

use std::collections::BTreeSet;
use std::sync::Arc;

use sched_policies::{ThreadId, Time};

use crate::scheduler::Scheduler;
use crate::scheduler::deferred::Deferred;
use crate::scheduler::ids::ActivationId;
use crate::scheduler::threads::{Tcb, TcbState};

impl Scheduler {
    /// Stops every ticker and lets every suspended thread go on, so that the mailboxes can drain by
    /// `drain_deadline`. It gives the threads that have one, the newest last.
    pub(crate) fn begin_draining(&mut self, drain_deadline: Time) -> Vec<ThreadId> {
        self.drain_deadline = Some(drain_deadline);
        let mut all: Vec<_> = self.threads.living().map(|tcb| tcb.record.id).collect();
        for &id in &all {
            self.unsuspend(id);
            self.begin_draining_mailbox(id);
        }
        all.retain(|&id| self.threads[id].mailbox.exists());
        all.retain(|&id| self.threads[id].state != TcbState::Unstarted);
        all.sort_by_key(|&id| self.threads[id].mailbox.creation_order());
        all
    }

    pub(super) fn drain_deadline(&self) -> Time {
        self.drain_deadline.unwrap_or(Time::NEVER)
    }

    /// `id` has lost a message. That is a shutdown's doing, if there is one.
    pub(super) fn note_cut_short(&mut self, id: ThreadId) {
        if self.drain_deadline.is_some() {
            self.cut_short.insert(id, self.threads[id].name.clone());
        }
    }

    /// The time by which the messages for `id` that beat the drain deadline are released. The id may
    /// be stale.
    pub(crate) fn last_release(&self, id: ThreadId) -> Option<Time> {
        self.threads.get(id)?.mailbox.last_release()
    }

    /// The names of the threads that have lost a message to the shutdown.
    pub(crate) fn take_cut_short(&mut self) -> Vec<Option<Arc<str>>> {
        std::mem::take(&mut self.cut_short).into_values().collect()
    }

    /// The names of the threads, other than `own`, whose mailboxes have yet to drain.
    pub(crate) fn undrained_threads(&self, own: Option<ThreadId>) -> Vec<Option<Arc<str>>> {
        let has_work =
            |tcb: &&Tcb| tcb.state != TcbState::Unstarted || tcb.mailbox.head().is_some();
        let all = self.threads.living().filter(|tcb| Some(tcb.record.id) != own);
        all.filter(|tcb| tcb.mailbox.exists())
            .filter(has_work)
            .map(|tcb| tcb.name.clone())
            .collect()
    }

    /// The workers of all pools, which only their pool may close.
    pub(crate) fn pool_workers(&self) -> BTreeSet<ThreadId> {
        self.exit_states
            .values()
            .filter_map(|exit_state| exit_state.workers.get())
            .flatten()
            .copied()
            .collect()
    }

    /// Whether `id` has a current message or one on its way. The id may be stale.
    pub(crate) fn is_busy(&self, id: ThreadId) -> bool {
        self.threads.get(id).filter(|_| self.is_alive(id)).is_some_and(|tcb| {
            tcb.current_message.or(tcb.mailbox.head()).is_some()
                || tcb.mailbox.last_release().is_some()
                || !matches!(tcb.state, TcbState::Idle | TcbState::Waiting)
        })
    }

    /// Terminates every thread, and gives those that have started.
    pub(crate) fn terminate_all(&mut self) -> Vec<ThreadId> {
        let started = self.threads.living().filter(|tcb| tcb.state != TcbState::Unstarted);
        let started: Vec<_> = started.map(|tcb| tcb.record.id).collect();
        started.iter().for_each(|&id| self.terminate(id));
        started
    }

    /// Refuses new threads, and tells processors to stop after their present step.
    pub(crate) fn begin_shutdown(&mut self) {
        self.is_shut_down = true;
        self.deferred.push(Deferred::Stop);
        self.leave_fast_mode();
    }

    /// Ends every thread that is between steps and whose home, if it has one, passes `is_empty`.
    pub(crate) fn cancel_all(&mut self, is_empty: impl Fn(ActivationId) -> bool) {
        let is_free = |tcb: &&Tcb| !tcb.is_mid_step && tcb.activation_id.is_none_or(&is_empty);
        let ids: Vec<_> = self.threads.living().filter(is_free).map(|tcb| tcb.record.id).collect();
        ids.into_iter().for_each(|id| self.cancel(id));
        self.wake_all_sleeps();
    }

    pub(crate) fn add_shutdown_task(&mut self, id: ThreadId) {
        self.shutdown_tasks.push(id);
    }

    /// The names of the user's threads that have not ended.
    pub(crate) fn living_threads(&self) -> Vec<Option<Arc<str>>> {
        let is_users = |tcb: &&Tcb| !self.shutdown_tasks.contains(&tcb.record.id);
        self.threads.living().filter(is_users).map(|tcb| tcb.name.clone()).collect()
    }

    /// The names of the threads, other than `own`, that a kernel thread must see to their ends.
    pub(crate) fn threads_with_activation(&self, own: Option<ThreadId>) -> Vec<Option<Arc<str>>> {
        let with_activation = self.threads.living().filter(|tcb| tcb.is_mid_step || tcb.has_home);
        with_activation
            .filter(|tcb| Some(tcb.record.id) != own)
            .map(|tcb| tcb.name.clone())
            .collect()
    }

    /// The names of the threads that wait in the middle of a message.
    pub(crate) fn waiting_threads(&self) -> Vec<Option<Arc<str>>> {
        let waiting = self.threads.living().filter(|tcb| tcb.state == TcbState::Waiting);
        waiting.map(|tcb| tcb.name.clone()).collect()
    }
}
