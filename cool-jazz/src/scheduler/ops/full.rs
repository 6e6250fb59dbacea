//! A mailbox that is full of messages that its thread has set aside. Its senders wait for the
//! thread, and that for them.

use std::sync::Arc;

use sched_policies::ThreadId;

use crate::scheduler::Scheduler;
use crate::scheduler::deferred::{Deferred, Job, PIECE};
use crate::scheduler::threads::TcbState;
use crate::scheduler::wait_graph::REPORT_AFTER;

impl Scheduler {
    /// The name of the thread of some stuck mailbox, however young.
    pub(crate) fn find_full_mailbox(&self) -> Option<Option<Arc<str>>> {
        let is_stuck = |&id: &ThreadId| {
            let mut members = (0..PIECE).map_while(|member| self.pool_member(id, member));
            self.is_full_of_set_aside(id) && members.all(|it| self.has_nothing_else(it))
        };
        let stuck = self.full_mailboxes.threads().take(PIECE).find(is_stuck)?;
        Some(self.threads[stuck].name.clone())
    }

    /// A sender waits at `thread`, or that has put a message aside.
    #[inline]
    pub(super) fn note_if_mailbox_full(&mut self, thread: ThreadId) {
        if self.is_full_of_set_aside(thread) && self.full_mailboxes.add(thread) {
            self.schedule_deadlock_check();
        }
    }

    /// Reports those that have been stuck for long enough. True if another check is needed.
    pub(super) fn check_full_mailboxes(&mut self) -> bool {
        self.full_mailboxes.begin_round();
        self.resume_checking_full_mailboxes();
        self.full_mailboxes.has_unreported()
    }

    pub(super) fn resume_checking_full_mailboxes(&mut self) {
        self.do_piece(Job::CheckFullMailboxes, Scheduler::check_full_mailbox);
    }

    /// `thread` for 0, and from there on its workers, which may have ended.
    pub(super) fn pool_member(&self, thread: ThreadId, member: usize) -> Option<ThreadId> {
        let Some(worker) = member.checked_sub(1) else { return Some(thread) };
        self.threads.exit_state(thread)?.workers.get()?.get(worker).copied()
    }

    /// Looks at one thread of one mailbox. False if the round is over.
    fn check_full_mailbox(&mut self) -> bool {
        let Some((thread, member)) = self.full_mailboxes.next() else { return false };
        match self.pool_member(thread, member) {
            _ if !self.is_full_of_set_aside(thread) => self.full_mailboxes.remove(thread),
            Some(member) if self.has_nothing_else(member) => self.full_mailboxes.note_idle(thread),
            Some(_) => self.full_mailboxes.note_busy(thread),
            None if self.full_mailboxes.note_stuck(thread, self.now, REPORT_AFTER) => {
                self.deferred.push(Deferred::ReportFull(self.threads[thread].name.clone()));
            }
            None => {}
        }
        true
    }

    #[inline]
    fn is_full_of_set_aside(&self, thread: ThreadId) -> bool {
        let tcb = &self.threads[thread];
        !tcb.mailbox.is_plain()
            && self.mailboxes.is_full_of_set_aside(&tcb.mailbox, tcb.record.queued)
    }

    /// The id may be stale.
    fn has_nothing_else(&self, thread: ThreadId) -> bool {
        self.threads.get(thread).filter(|_| self.is_alive(thread)).is_none_or(|tcb| {
            let is_receiving = tcb.state == TcbState::Waiting && tcb.mailbox.receiver().is_some();
            !tcb.mailbox.has_unreleased() && (tcb.state == TcbState::Idle || is_receiving)
        })
    }
}
