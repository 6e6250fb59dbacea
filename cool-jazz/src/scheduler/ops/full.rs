//! A mailbox that is full of messages that its thread has set aside. Its senders wait for the
//! thread, and that for them.

use sched_policies::ThreadId;

use super::cycles::REPORT_AFTER;
use crate::error::describe;
use crate::scheduler::Scheduler;
use crate::scheduler::deferred::Deferred;
use crate::scheduler::full::FullMailbox;
use crate::scheduler::ids::InputId;
use crate::scheduler::threads::TcbState;

impl Scheduler {
    /// A sender waits at `input`, or its thread has put a message aside.
    pub(super) fn note_if_input_full(&mut self, input: InputId) {
        self.receiver_of(input).inspect(|&thread| self.note_if_mailbox_full(thread));
    }

    pub(super) fn note_if_mailbox_full(&mut self, thread: ThreadId) {
        if !self.full_mailboxes.contains_key(&thread) && self.is_full_of_set_aside(thread) {
            self.full_mailboxes.insert(thread, FullMailbox::Busy);
            self.schedule_deadlock_check();
        }
    }

    /// Reports those that have been stuck for long enough. True if another check is needed.
    pub(super) fn check_full_mailboxes(&mut self) -> bool {
        let mut all = std::mem::take(&mut self.full_mailboxes);
        all.retain(|&thread, _| self.is_alive(thread) && self.is_full_of_set_aside(thread));
        for (&thread, state) in &mut all {
            *state = match *state {
                FullMailbox::Reported => continue,
                _ if !self.has_nothing_else(thread) => FullMailbox::Busy,
                FullMailbox::Busy => FullMailbox::StuckSince(self.now),
                FullMailbox::StuckSince(since) if self.now < since + REPORT_AFTER => continue,
                FullMailbox::StuckSince(_) => {
                    let report = self.describe_full_mailbox(thread);
                    self.deferred.push(Deferred::Report(report));
                    FullMailbox::Reported
                }
            };
        }
        self.full_mailboxes = all;
        self.full_mailboxes.values().any(|&state| state != FullMailbox::Reported)
    }

    /// The report of some stuck mailbox, however young.
    pub(crate) fn find_full_mailbox(&self) -> Option<String> {
        let is_stuck = |&id: &ThreadId| self.is_full_of_set_aside(id) && self.has_nothing_else(id);
        self.full_mailboxes.keys().copied().find(is_stuck).map(|id| self.describe_full_mailbox(id))
    }

    /// Whether senders wait at every way into `thread`, whose room is all taken by such messages.
    fn is_full_of_set_aside(&self, thread: ThreadId) -> bool {
        let mailbox = &self.threads[thread].mailbox;
        let Some(extras) = mailbox.extras.as_deref().filter(|it| it.tickers.is_empty()) else {
            return false;
        };
        let set_aside = |id| {
            let extras = self.threads[id].mailbox.extras.as_deref()?;
            Some(extras.passed.len() + extras.saved.iter().map(|it| it.1.len()).sum::<usize>())
        };
        let inputs = mailbox.main.iter().chain(&extras.inputs).map(|&id| &self.inputs[id]);
        let room = inputs.filter(|input| input.is_open).map(|input| {
            let is_waited_at = input.extras.as_ref()?.senders.is_anyone_waiting();
            is_waited_at.then_some(input.capacity as usize)
        });
        room.sum::<Option<usize>>().is_some_and(|room| {
            room > 0 && self.with_workers(thread).filter_map(set_aside).sum::<usize>() >= room
        })
    }

    fn has_nothing_else(&self, thread: ThreadId) -> bool {
        self.with_workers(thread).all(|id| {
            let tcb = &self.threads[id];
            let extras = tcb.mailbox.extras.as_deref();
            let is_receiving = extras.is_some_and(|extras| extras.receiver.is_some());
            extras.is_none_or(|extras| extras.unreleased.is_none())
                && (tcb.state == TcbState::Idle || (tcb.state == TcbState::Waiting && is_receiving))
        })
    }

    fn describe_full_mailbox(&self, thread: ThreadId) -> String {
        format!(
            "the mailbox of {} is full of messages that it has saved or passed over, so its senders \
             wait and it gets no other; give the message that it needs an input of its own",
            describe(self.threads[thread].name.as_deref())
        )
    }
}
