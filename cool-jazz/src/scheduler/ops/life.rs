//! How threads end, and what is left of them.

use std::sync::Arc;

use sched_policies::{ThreadId, Why};

use crate::exit_state::{Cause, ExitState};
use crate::scheduler::Scheduler;
use crate::scheduler::deferred::Deferred;
use crate::scheduler::events::Decision;
use crate::scheduler::threads::{GraphLink, TcbState};

/// The arguments of [`ExitState::new`].
type NewExitState = (Option<Arc<str>>, bool, bool);

impl Scheduler {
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

    /// Where the end of `id` is recorded. If that is yet to be made, this tells how, and the caller comes
    /// again with what it has `made`. `None` if the id is stale.
    pub(crate) fn exit_state(
        &mut self,
        id: ThreadId,
        made: &mut Option<Arc<ExitState>>,
    ) -> Option<Result<Arc<ExitState>, NewExitState>> {
        let tcb = self.threads.get(id).filter(|tcb| tcb.state != TcbState::Vacant)?;
        let has_ended = tcb.state == TcbState::Ended;
        if let Some(exit_state) = self.threads.exit_state(id) {
            return Some(Ok(exit_state.clone()));
        }
        let Some(made) = made.take_if(|made| made.has_ended() == has_ended) else {
            return Some(Err((tcb.name.clone(), has_ended, has_ended && tcb.body.is_none())));
        };
        self.threads.set_exit_state(id, made.clone());
        Some(Ok(made))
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
        if let Some(cause) = self.threads.exit_state(id).and_then(|it| it.record(Cause::Cancelled))
        {
            self.drop_later(cause);
        }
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
        if let Some(exit_state) = self.threads.exit_state(id) {
            self.deferred.push(Deferred::NotifyExit(exit_state.clone()));
        }
        if !self.threads[id].has_join_handle {
            self.reap(id);
        }
    }

    fn reap(&mut self, id: ThreadId) {
        if let Some(body) = self.threads[id].body.take() {
            self.deferred.push(Deferred::DropBody(body, self.threads.exit_state(id).cloned()));
        }
        self.free_thread(id);
    }

    #[inline]
    pub(super) fn free_thread(&mut self, id: ThreadId) {
        if let Some(custom) = self.threads[id].record.profile.take_custom() {
            self.drop_later(custom);
        }
        if let Some(name) = self.threads[id].name.take() {
            self.deferred.push(Deferred::DropName(name));
        }
        self.retire_failure(id);
        if let Some(exit_state) = self.threads.release(id) {
            self.drop_later(exit_state);
        }
    }
}
