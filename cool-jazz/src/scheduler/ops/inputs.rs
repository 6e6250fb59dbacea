//! How mailboxes and inputs open and close.
//!
//! An input refuses messages as soon as it begins to close. Its senders are then told, the most urgent
//! first. A mailbox closes its inputs in turn, and its thread sees the end only after the last.

use std::any::Any;

use cool_jazz_collections::Place;
use sched_policies::{ThreadId, Time};

use crate::mailbox_rules::Undelivered;
use crate::scheduler::Scheduler;
use crate::scheduler::deferred::{Deferred, Job, PIECE};
use crate::scheduler::events::Decision;
use crate::scheduler::ids::{EnvelopeId, InputId, StoreId, WaitId};
use crate::scheduler::mailbox::{InputConfig, MailboxConfig, Walker};
use crate::scheduler::threads::TcbState;
use crate::scheduler::waits::Wake;

/// Its place counts until its wait has been notified.
#[derive(Clone, Copy)]
pub(crate) struct CloseWaiter(WaitId, Place);

impl Scheduler {
    /// Gives a new thread a mailbox for messages of type `M`, and returns its main input and its store.
    pub(super) fn open_mailbox<M: Send + 'static>(
        &mut self,
        id: ThreadId,
        config: MailboxConfig,
        main: InputConfig,
    ) -> (InputId, StoreId) {
        let store = self.mailboxes.stores.id_for::<M>();
        (self.mailbox(id).open(store, config, main), store)
    }

    /// Adds an input to the mailbox that `beside` leads to, unless that is closed. It keeps the
    /// `Option<M>` in `end_notice` for when it has ended.
    pub(crate) fn open_input(
        &mut self,
        beside: InputId,
        config: InputConfig,
        end_notice: Option<&mut dyn Any>,
    ) -> Option<InputId> {
        let thread = self.open_receiver(beside)?;
        Some(self.mailbox(thread).add_input(config, end_notice))
    }

    pub(crate) fn is_closed(&self, id: InputId) -> bool {
        !self.mailboxes[id].is_open()
    }

    pub(crate) fn dropped(&self, id: InputId) -> u64 {
        self.mailboxes[id].dropped()
    }

    /// Keeps `id` open for one more [drop](Scheduler::drop_port).
    pub(crate) fn add_port(&mut self, id: InputId) {
        self.mailboxes.add_port(id);
    }

    /// As [`Scheduler::add_port`], unless that would put off an end notice.
    pub(crate) fn add_port_unless_awaited(&mut self, id: InputId) -> bool {
        let may = self.mailboxes[id].is_open() && !self.mailboxes[id].has_end_notice();
        may.then(|| self.add_port(id)).is_some()
    }

    /// The last clone of a port to `id` has been dropped.
    pub(crate) fn drop_port(&mut self, id: InputId) {
        match self.mailboxes.remove_port(id) {
            true => self.close_input(id),
            false => self.unref_input(id),
        }
    }

    /// A port has been closed. The main one closes the whole mailbox.
    pub(crate) fn close_port(&mut self, id: InputId) {
        match self.mailboxes[id].thread() {
            Some(thread) if self.threads[thread].mailbox.main_input() == Some(id) => {
                self.close_mailbox(thread);
            }
            _ => {
                self.mailboxes.ref_input(id);
                self.close_input(id);
            }
        }
    }

    /// Stops the ticks, and refuses further messages on every input. The id may be stale.
    pub(crate) fn close_mailbox(&mut self, thread: ThreadId) {
        if self.has_mailbox(thread) {
            self.do_piece_of(self.closing_piece(thread), Job::CloseMailbox(thread), |it| {
                it.close_mailbox_step(thread)
            });
        }
    }

    /// Cancelling a timer costs several times as much as any other item, and a new plan follows.
    fn closing_piece(&self, thread: ThreadId) -> usize {
        if self.threads[thread].timers.is_some() { PIECE / 2 } else { PIECE }
    }

    /// Closes the mailbox of a thread that is about to run its stop hook. True if a failure has cut
    /// its stream short.
    pub(crate) fn begin_stopping(&mut self, thread: ThreadId) -> bool {
        self.close_mailbox(thread);
        self.threads[thread].mailbox.upstream_failure().is_some()
    }

    /// Begins or renews a wait for `id` to close, by `waiter` if that is a thread here. `None` if it has
    /// closed, and then the wait is over.
    pub(crate) fn poll_closed(
        &mut self,
        (id, waiter): (InputId, Option<ThreadId>),
        closing: Option<CloseWaiter>,
        wake: Wake,
    ) -> Option<CloseWaiter> {
        if self.is_closed(id) {
            closing.inspect(|&closing| self.cancel_close_wait(id, closing));
            self.discard_wake(wake);
            return None;
        }
        let wait = self.register_wait(closing.map(|it| it.0), wake);
        closing.or_else(|| {
            let key = waiter.map_or((0, 0), |it| self.threads[it].record.urgency.sort_key());
            Some(CloseWaiter(wait, self.mailboxes.add_close_waiter(id, key, wait)))
        })
    }

    pub(crate) fn cancel_close_wait(&mut self, id: InputId, CloseWaiter(wait, place): CloseWaiter) {
        if self.waits[wait].wake.is_some() {
            self.mailboxes.remove_close_waiter(id, place);
        }
        self.end_wait(wait);
    }

    /// It uses up a reference to `id`.
    pub(super) fn close_input(&mut self, id: InputId) {
        if !self.do_piece(Job::CloseInput(id), |it| it.close_input_step(id)) {
            return;
        }
        if let Some(thread) = self.mailboxes[id].thread()
            && self.mailboxes.unclosed_input(&self.threads[thread].mailbox).is_none()
        {
            self.close_mailbox(thread);
        }
        self.unref_input(id);
    }

    /// Empties the mailbox of a thread that has ended, and detaches its inputs. If it returns false,
    /// the rest has been deferred.
    #[inline(never)]
    pub(super) fn destroy_mailbox(&mut self, thread: ThreadId) -> bool {
        let step = |it: &mut Scheduler| {
            it.close_mailbox_step(thread)
                || it.discard_leftover(thread)
                || it.mailbox(thread).detach_input()
        };
        if !self.do_piece_of(self.closing_piece(thread), Job::DestroyMailbox(thread), step) {
            return false;
        }
        self.keep_upstream_failure(thread);
        self.report_queue_fault(thread);
        let remains = self.mailbox(thread).destroy();
        remains.flush_mark.inspect(|&mark| self.release_flush_mark(mark));
        if let Some(rest) = remains.rest {
            remains.pool_input.inspect(|&input| self.unref_input(input));
            remains.receiver.inspect(|&receiver| self.end_wait(receiver));
            self.full_mailboxes.remove(thread);
            self.deferred.push(Deferred::Drop(rest));
        }
        true
    }

    pub(super) fn resume_destroying(&mut self, thread: ThreadId) {
        match self.threads.get(thread).filter(|tcb| tcb.mailbox.exists()).map(|tcb| tcb.state) {
            Some(TcbState::Unstarted) => self.end(thread),
            Some(_) => _ = self.destroy_mailbox(thread),
            None => {}
        }
    }

    /// Has the tickers of `thread` stop, and the messages dropped that would be released too late for a
    /// shutdown. All of it is deferred, so that it can be asked of many threads at once.
    pub(super) fn begin_draining_mailbox(&mut self, thread: ThreadId) {
        let mailbox = &mut self.threads[thread].mailbox;
        if mailbox.has_unreleased() || mailbox.first_ticker().is_some() {
            mailbox.begin_walk(Walker::Drain);
            self.mailbox(thread).forget_last_release();
            self.deferred.push(Deferred::Resume(Job::DrainMailbox(thread)));
        }
    }

    pub(super) fn resume_draining_mailbox(&mut self, thread: ThreadId) {
        let step = |it: &mut Scheduler| it.stop_a_ticker(thread) || it.drain_step(thread);
        if self.has_mailbox(thread) {
            self.do_piece(Job::DrainMailbox(thread), step);
        }
    }

    /// The thread behind `id`, if inputs and tickers may still be added to its mailbox.
    pub(super) fn open_receiver(&self, id: InputId) -> Option<ThreadId> {
        self.mailboxes[id].receiver().filter(|&thread| self.threads[thread].mailbox.is_open())
    }

    #[inline(never)]
    pub(super) fn send_end_notice_if_due(&mut self, id: InputId) {
        if let Some(notice) = self.mailboxes.take_due_end_notice(id) {
            self.trace_envelope(notice, Decision::Send);
            self.arrive(notice);
        }
    }

    pub(super) fn unref_input(&mut self, id: InputId) {
        if self.mailboxes.unref_input(id) {
            self.free_input(id);
        }
    }

    #[cold]
    pub(super) fn free_input(&mut self, id: InputId) {
        let mailbox = self.mailboxes[id].thread().map(|thread| &mut self.threads[thread].mailbox);
        self.mailboxes.free_input(id, mailbox).into_iter().for_each(|it| self.drop_later(it));
    }

    /// False if it has closed.
    fn close_input_step(&mut self, id: InputId) -> bool {
        let input = &self.mailboxes[id];
        let Some(thread) = input.thread().filter(|_| !input.is_closed()) else { return false };
        if input.is_open() {
            self.mailbox(thread).begin_closing_input(id);
        }
        if self.reject_sender(id) {
        } else if let Some(wait) = self.mailboxes.pop_close_waiter(id) {
            self.notify(wait);
        } else if let Some(envelope) = self.mailboxes[id].last_unreleasable() {
            self.discard_unreleasable(envelope);
        } else {
            self.send_end_notice_if_due(id);
            self.mailbox(thread).finish_closing_input(id);
            self.note_if_mailbox_full(thread);
        }
        true
    }

    /// False if it has closed.
    fn close_mailbox_step(&mut self, thread: ThreadId) -> bool {
        self.threads[thread].mailbox.begin_closing();
        if self.stop_a_ticker(thread) {
            return true;
        }
        let mailbox = &mut self.threads[thread].mailbox;
        if let Some(input) = self.mailboxes.unclosed_input(mailbox) {
            return self.close_input_step(input);
        }
        if mailbox.finish_closing() {
            self.wake_receiver(thread);
        }
        false
    }

    fn discard_leftover(&mut self, thread: ThreadId) -> bool {
        let Some(id) = self.mailbox(thread).any_envelope() else { return false };
        if self.mailboxes[id].is_saved() {
            self.note_cut_short(thread);
        }
        self.discard(id, Undelivered::Ended);
        true
    }

    fn drain_step(&mut self, thread: ThreadId) -> bool {
        let Some(id) = self.mailbox(thread).walk(Walker::Drain) else { return false };
        let envelope = &self.mailboxes[id];
        match envelope.constraint.release() {
            Some(at) if at < self.drain_deadline() => self.mailbox(thread).confirm_release(at),
            _ if envelope.input().is_some() => self.discard_unreleasable(id),
            _ => {}
        }
        true
    }

    fn discard_unreleasable(&mut self, id: EnvelopeId) {
        let envelope = &self.mailboxes[id];
        if envelope.constraint.release() != Some(Time::NEVER) {
            self.note_cut_short(envelope.thread());
        }
        self.discard(id, Undelivered::Ended);
    }
}
