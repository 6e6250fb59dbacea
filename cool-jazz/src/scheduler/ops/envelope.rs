//! How an envelope is ranked, and how it goes.

use sched_policies::{Constraint, ThreadId, Urgency};

use crate::mailbox_rules::Undelivered;
use crate::scheduler::Scheduler;
use crate::scheduler::deferred::{Deferred, Job, PIECE};
use crate::scheduler::events::Decision;
use crate::scheduler::ids::{EnvelopeId, InputId};
use crate::scheduler::mailbox::{Freed, MailboxMut, Walker};
use crate::scheduler::threads::TcbState;

impl Scheduler {
    #[inline(always)]
    pub(super) fn mailbox(&mut self, thread: ThreadId) -> MailboxMut<'_> {
        let tcb = &mut self.threads[thread];
        self.mailboxes.with(&mut tcb.mailbox, &mut tcb.record)
    }

    /// Whether `thread` still has a mailbox. The id may be stale.
    pub(super) fn has_mailbox(&self, thread: ThreadId) -> bool {
        self.threads.get(thread).is_some_and(|tcb| tcb.mailbox.exists())
    }

    /// Repeats `step` for one piece, until it finds nothing to do. If that has not happened, it defers
    /// `rest` and returns false.
    #[inline]
    pub(super) fn do_piece(&mut self, rest: Job, step: impl FnMut(&mut Self) -> bool) -> bool {
        self.do_piece_of(PIECE, rest, step)
    }

    #[inline]
    pub(super) fn do_piece_of(
        &mut self,
        size: usize,
        rest: Job,
        mut step: impl FnMut(&mut Self) -> bool,
    ) -> bool {
        let is_done = (0..=size).any(|_| !step(self));
        if !is_done {
            self.deferred.push(Deferred::Resume(rest));
        }
        is_done
    }

    /// Asks the policy afresh for the urgency of an envelope.
    pub(super) fn rank(&mut self, id: EnvelopeId) {
        let (thread, urgency) = (self.mailboxes[id].thread(), self.urgency_for(id));
        self.mailbox(thread).rerank(id, urgency);
        if let Some(timer) = self.mailboxes[id].timer {
            self.timers.rerank(timer, urgency.sort_key(), self.run_queue.resched_mut());
        }
    }

    pub(super) fn urgency_for(&self, id: EnvelopeId) -> Urgency {
        let envelope = &self.mailboxes[id];
        let thread = &self.threads[envelope.thread()].record;
        match envelope.is_demoted {
            false => self.run_queue.policy().rank(thread, &envelope.constraint),
            true => self.run_queue.policy().rank(thread, &envelope.constraint.without_deadline()),
        }
    }

    /// Asks the policy afresh for the urgency of `thread` and of all its messages.
    pub(super) fn rank_thread_again(&mut self, thread: ThreadId) {
        self.threads[thread].current_message.inspect(|&current| self.rank(current));
        let mailbox = &mut self.threads[thread].mailbox;
        if mailbox.head().is_some() || mailbox.has_unreleased() {
            mailbox.begin_walk(Walker::Rerank);
        }
        if !self.rank_piece(thread) {
            self.deferred.push(Deferred::Resume(Job::RankMessages(thread)));
        }
        self.rank_scopes_again(thread);
    }

    pub(super) fn resume_ranking(&mut self, thread: ThreadId) {
        if self.has_mailbox(thread) && !self.rank_piece(thread) {
            self.deferred.push(Deferred::Resume(Job::RankMessages(thread)));
        }
    }

    /// True if no message is left to be ranked again.
    pub(super) fn rank_piece(&mut self, thread: ThreadId) -> bool {
        let is_done = (0..=PIECE).any(|_| {
            let next = self.mailbox(thread).walk(Walker::Rerank);
            self.count_items(usize::from(next.is_some()));
            next.inspect(|&id| self.rank(id)).is_none()
        });
        self.update_urgency(thread);
        is_done
    }

    /// Drops a message that will not be handled, and counts it.
    pub(super) fn discard(&mut self, id: EnvelopeId, why: Undelivered) {
        self.trace_envelope(id, Decision::Drop(why.text()));
        self.remove_envelope(id, Some(why));
    }

    /// Removes an envelope that is not the current one.
    pub(super) fn remove_envelope(&mut self, id: EnvelopeId, why: Option<Undelivered>) {
        let thread = self.mailboxes[id].thread();
        let removed = self.mailbox(thread).remove(id, why);
        if let Some(message) = removed.message {
            let hook = why.and_then(|why| Some((self.hook_of(thread)?, why)));
            self.deferred.push(match hook {
                Some((hook, why)) => Deferred::Undelivered(hook, message, why),
                None => Deferred::Drop(message),
            });
        }
        self.pass_room_on(thread, removed.freed);
        match removed.was_lent {
            true => self.cancel_envelope_timer(id),
            false => self.release_envelope(id),
        }
        if self.threads[thread].state != TcbState::Ended {
            self.update_urgency(thread);
            self.wake_receiver(thread);
        }
    }

    /// An envelope of `thread` has given up its room.
    #[inline(always)]
    pub(super) fn pass_room_on(&mut self, thread: ThreadId, freed: Freed) {
        freed.pool_input.inspect(|&input| self.release_pool_permit(thread, input));
        freed.input.inspect(|&input| self.after_room_is_freed(input));
    }

    #[inline(never)]
    pub(super) fn after_room_is_freed(&mut self, input: InputId) {
        match self.mailboxes[input].is_open() {
            true => self.grant_permits(input),
            false => self.send_end_notice_if_due(input),
        }
    }

    #[inline(always)]
    pub(super) fn release_envelope(&mut self, id: EnvelopeId) {
        if !self.mailboxes[id].needs_no_cleanup() {
            self.clean_up_envelope(id);
        }
        self.mailboxes.release(id).inspect(|&input| self.free_input(input));
    }

    pub(super) fn cancel_envelope_timer(&mut self, id: EnvelopeId) {
        self.mailboxes[id].timer.take().inspect(|&timer| self.cancel_timer(timer));
    }

    #[inline(never)]
    fn clean_up_envelope(&mut self, id: EnvelopeId) {
        self.cancel_envelope_timer(id);
        let constraint = &mut self.mailboxes[id].constraint;
        if constraint.has_annotations() {
            let constraint = std::mem::replace(constraint, Constraint::NONE);
            self.deferred.push(Deferred::DropConstraint(constraint));
        }
    }
}
