//! Ending all threads: draining them, terminating them, and dropping those that are left. Each of
//! these is done to one thread, for whoever [visits](Scheduler::visit_threads) them all.

use sched_policies::{ThreadId, Time};

use crate::scheduler::Scheduler;
use crate::scheduler::deferred::{Deferred, PIECE};
use crate::scheduler::drain::CutShort;
use crate::scheduler::ids::ActivationId;
use crate::scheduler::threads::TcbState;

impl Scheduler {
    /// Shows `visit` a piece of the threads that have not ended, from the slot `start` on. It gives the
    /// slot to go on from.
    pub(crate) fn visit_threads(
        &mut self,
        start: usize,
        mut visit: impl FnMut(&mut Scheduler, ThreadId),
    ) -> Option<usize> {
        let mut slot = start;
        // Each may bring a piece of work of its own.
        while slot < start + PIECE && self.deferred.len() < 2 * PIECE {
            self.threads.living_at(slot).inspect(|&id| visit(self, id));
            slot += 1;
        }
        (slot < self.threads.end()).then_some(slot)
    }

    /// The mailboxes are to drain by `deadline`.
    pub(crate) fn begin_draining(&mut self, deadline: Time) {
        self.drain.begin(deadline);
    }

    /// Stops the tickers of `id` and lets it go on if it is suspended. If it has started and has a
    /// mailbox, this gives that one's place in the order of creation.
    pub(crate) fn drain_thread(&mut self, id: ThreadId) -> Option<u32> {
        self.unsuspend(id);
        self.begin_draining_mailbox(id);
        let mailbox = &self.threads[id].mailbox;
        (mailbox.exists() && self.is_started(id)).then(|| mailbox.creation_order())
    }

    pub(super) fn drain_deadline(&self) -> Time {
        self.drain.deadline().unwrap_or(Time::NEVER)
    }

    /// `id` has lost a message. That is a shutdown's doing, if there is one.
    pub(super) fn note_cut_short(&mut self, id: ThreadId) {
        self.drain.note_cut_short(id, &self.threads[id].name);
    }

    /// The time by which the messages for `id` that beat the drain deadline are released. The id may
    /// be stale.
    pub(crate) fn last_release(&self, id: ThreadId) -> Option<Time> {
        self.threads.get(id)?.mailbox.last_release()
    }

    /// The threads that have lost a message to the shutdown.
    pub(crate) fn take_cut_short(&mut self) -> CutShort {
        self.drain.take_cut_short()
    }

    /// Whether the mailbox of `id` has yet to drain.
    pub(crate) fn is_undrained(&self, id: ThreadId) -> bool {
        let mailbox = &self.threads[id].mailbox;
        mailbox.exists() && (self.is_started(id) || mailbox.head().is_some())
    }

    /// Whether `id` has a current message or one on its way. The id may be stale.
    pub(crate) fn is_busy(&self, id: ThreadId) -> bool {
        self.threads.get(id).filter(|_| self.is_alive(id)).is_some_and(|tcb| {
            tcb.current_message.or(tcb.mailbox.head()).is_some()
                || tcb.mailbox.last_release().is_some()
                || !matches!(tcb.state, TcbState::Idle | TcbState::Waiting)
        })
    }

    pub(crate) fn is_started(&self, id: ThreadId) -> bool {
        self.threads[id].state != TcbState::Unstarted
    }

    /// Whether a kernel thread must see `id` to its end.
    pub(crate) fn needs_activation(&self, id: ThreadId) -> bool {
        self.threads[id].is_mid_step || self.threads[id].has_home
    }

    /// Whether `id` waits in the middle of a message.
    pub(crate) fn is_waiting(&self, id: ThreadId) -> bool {
        self.threads[id].state == TcbState::Waiting
    }

    /// Refuses new threads, and tells processors to stop after their present step.
    pub(crate) fn begin_shutdown(&mut self) {
        self.is_shut_down = true;
        self.deferred.push(Deferred::Stop);
        self.leave_fast_mode();
    }

    /// Ends `id` if it is between steps and its home, if it has one, passes `is_empty`.
    pub(crate) fn cancel_if_free(&mut self, id: ThreadId, is_empty: impl Fn(ActivationId) -> bool) {
        let tcb = &self.threads[id];
        if !tcb.is_mid_step && tcb.activation_id.is_none_or(is_empty) {
            self.cancel(id);
        }
    }
}
