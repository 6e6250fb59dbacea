//! How threads begin, end and are joined.

use std::sync::Arc;

use sched_policies::{Constraint, Profile, ThreadId, Why};

use crate::error::StartError;
use crate::exit_state::ExitState;
use crate::mailbox_rules::Late;
use crate::scheduler::Scheduler;
use crate::scheduler::deferred::Deferred;
use crate::scheduler::events::Decision;
use crate::scheduler::ids::{ActivationId, MAX_THREADS};
use crate::scheduler::threads::{BoxedBody, GraphLink, TcbState};

/// What a thread is given that is the scheduler's business, and not the policy's.
#[derive(Clone, Copy)]
pub(crate) struct ThreadAttrs {
    /// A bit for each processor that it may use. None means all.
    pub(crate) affinity: u64,
    pub(crate) is_preemptible: bool,
}

impl ThreadAttrs {
    pub(crate) const DEFAULT: ThreadAttrs = ThreadAttrs { affinity: 0, is_preemptible: true };
}

impl Scheduler {
    /// Creates a thread that has no body yet, with a join handle that the caller owns.
    #[inline]
    pub(crate) fn create_child(
        &mut self,
        parent: Option<ThreadId>,
        name: Option<Arc<str>>,
        profile: Profile,
        attrs: ThreadAttrs,
    ) -> Result<ThreadId, StartError> {
        if self.is_shut_down || self.threads.is_full() {
            self.drop_later(profile);
            return Err(match self.is_shut_down {
                true => StartError::shut_down(),
                false => StartError::invalid(format!("a runtime holds {MAX_THREADS} threads")),
            });
        }
        let id = self.threads.insert(name, profile);
        let tcb = &mut self.threads[id];
        (tcb.is_preemptible, tcb.record.affinity) =
            (attrs.is_preemptible && self.is_preemptive, attrs.affinity);
        match self.run_queue.admit(&self.threads, (id, parent), self.now) {
            Ok(()) => Ok(id),
            Err(refusal) => {
                let name = self.threads[id].name.clone();
                self.free_thread(id);
                Err(StartError::refused(name.as_deref(), refusal))
            }
        }
    }

    /// Copies the priority and the weight of `id` into `profile`, and gives the rest.
    pub(crate) fn inherit_attrs(
        &self,
        id: ThreadId,
        profile: &mut Profile,
    ) -> (Option<Arc<str>>, ThreadAttrs) {
        let tcb = &self.threads[id];
        profile.set_priority(tcb.record.profile.priority());
        profile.set_weight(tcb.record.profile.weight());
        (
            tcb.name.clone(),
            ThreadAttrs { affinity: tcb.record.affinity, is_preemptible: tcb.is_preemptible },
        )
    }

    /// Makes `constraint` that of a new future, as if it were handling a message.
    pub(crate) fn set_task_constraint(&mut self, id: ThreadId, constraint: Constraint, late: Late) {
        let current = self.mailboxes.new_current(id, constraint);
        self.rank(current);
        (self.threads[id].current_message, self.threads[id].mailbox.late) = (Some(current), late);
        self.watch_deadline(current);
    }

    #[inline]
    pub(crate) fn start(&mut self, id: ThreadId, body: BoxedBody, home: Option<ActivationId>) {
        let tcb = &mut self.threads[id];
        if tcb.state == TcbState::Unstarted && !self.is_shut_down {
            tcb.body = Some(body);
            home.into_iter().for_each(|home| self.assign_home(id, home));
            self.trace_start(id);
            self.update_urgency(id);
            self.make_ready(id, Why::Woken);
        } else {
            self.deferred.push(Deferred::DropBody(body, None));
        }
    }

    pub(crate) fn has_ended(&self, id: ThreadId) -> bool {
        self.threads[id].state == TcbState::Ended
    }

    /// Empties the mailbox of a thread whose body has returned. False if nobody can join it.
    #[inline]
    pub(crate) fn finalize(&mut self, id: ThreadId) -> bool {
        self.trace_return(id);
        self.finish_current(id);
        if self.threads[id].mailbox.exists() {
            self.destroy_mailbox(id);
        }
        self.threads[id].has_join_handle
    }

    /// Where the end of `id` is recorded. The id is not stale.
    pub(crate) fn exit_state(&mut self, id: ThreadId) -> Arc<ExitState> {
        let tcb = &mut self.threads[id];
        tcb.has_exit_state = true;
        let (has_ended, is_cancelled) = (tcb.state == TcbState::Ended, tcb.body.is_none());
        let new = || ExitState::new(tcb.name.clone(), has_ended, has_ended && is_cancelled);
        self.exit_states.entry(id).or_insert_with(|| Arc::new(new())).clone()
    }

    /// The join handle is gone. A thread that was never started ends here.
    pub(crate) fn detach(&mut self, id: ThreadId) {
        self.threads[id].has_join_handle = false;
        if let Some(joiner) = self.threads[id].joiner.take() {
            self.end_wait(joiner);
        }
        match self.threads[id].state {
            TcbState::Unstarted => self.cancel(id),
            TcbState::Ended => self.reap(id),
            _ => {}
        }
    }

    pub(super) fn cancel(&mut self, id: ThreadId) {
        match self.threads[id].state {
            TcbState::Ready | TcbState::Running => {
                self.deschedule(id, TcbState::Waiting, Why::Yielded)
            }
            _ => self.unhold(id),
        }
        if let Some(body) = self.threads[id].body.take() {
            self.deferred.push(Deferred::DropBody(body, None));
        }
        self.trace_current(id, Decision::Withdraw);
        self.release_current(id);
        self.exit_states.get(&id).inspect(|exit_state| exit_state.cancel());
        self.end(id);
    }

    /// Ends a thread that is neither ready nor on a processor, and has no current message.
    #[inline]
    pub(super) fn end(&mut self, id: ThreadId) {
        self.threads[id].state = TcbState::Ended;
        if self.threads[id].mailbox.exists() && !self.destroy_mailbox(id) {
            // No wake makes it ready there, and the last piece comes back here.
            self.threads[id].state = TcbState::Unstarted;
            return;
        }
        self.trace(id, None, Decision::End);
        self.run_queue.exited(&self.threads[id], self.now);
        if let Some(joiner) = self.threads[id].joiner.take() {
            self.notify(joiner);
            self.end_wait(joiner);
        }
        self.detach_waits(id);
        if self.threads[id].link != GraphLink::None {
            self.leave_graph(id);
        }
        if let Some(owner) = self.threads[id].timers.take() {
            self.timers.end_owner(owner, self.run_queue.resched_mut());
        }
        if self.threads[id].has_exit_state {
            self.deferred.extend(self.exit_states.get(&id).cloned().map(Deferred::NotifyExit));
        }
        if !self.threads[id].has_join_handle {
            self.reap(id);
        }
    }

    fn reap(&mut self, id: ThreadId) {
        if let Some(body) = self.threads[id].body.take() {
            self.deferred.push(Deferred::DropBody(body, self.exit_states.get(&id).cloned()));
        }
        self.free_thread(id);
    }

    #[inline]
    pub(super) fn free_thread(&mut self, id: ThreadId) {
        if let Some(custom) = self.threads[id].record.profile.take_custom() {
            self.drop_later(custom);
        }
        if self.threads[id].has_exit_state {
            let exit_state = self.exit_states.remove(&id);
            self.drop_later(exit_state);
        }
        self.retire_failure(id);
        self.threads.release(id);
    }
}
