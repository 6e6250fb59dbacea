//! How an envelope gets from the mailbox to its thread, and what becomes of it as the current message.

use std::any::Any;
use std::pin::Pin;

use sched_policies::{Constraint, ThreadId, Time};

use super::send::{Inheritance, SendMode, SendOptions};
use crate::mailbox_rules::Undelivered;
use crate::scheduler::Scheduler;
use crate::scheduler::deferred::{Deferred, PIECE};
use crate::scheduler::events::Decision;
use crate::scheduler::ids::{EnvelopeId, InputId};
use crate::scheduler::mailbox::{
    FlushFilter, FlushLock, FlushMark, Front, Payload, UndeliveredHook, Walker,
};
use crate::scheduler::threads::Body;
use crate::scheduler::ticker::{MakeTick, Tick};
use crate::scheduler::waits::Wake;

/// How far a receive inside a handler has got. It is over after the first three.
#[must_use]
pub(crate) enum Received {
    /// The caller has the message, which is now the current one.
    Taken,
    /// Only a message that crosses a barrier could be taken.
    Barrier,
    Closed,
    /// The caller has a message to look at, or a tick's to make, and then [settles](Scheduler::settle).
    Lent(Loan, Option<(Tick, MakeTick)>),
    /// The next message has to [pass a flush](Scheduler::lend_to_flush) first.
    Untested(FlushLock),
    /// A piece of the mailbox has been sorted or has expired, and there is more.
    Unsorted,
    Waiting,
    /// A worker waits, and has to ask its pool for a message.
    OutOfWork,
}

/// A queued envelope whose message the receiver is looking at.
pub(crate) struct Loan {
    envelope: EnvelopeId,
    mark: Option<FlushMark>,
    tick: Option<Tick>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Wanted,
    Unwanted,
    Flushed,
}

/// What has become of a message that was lent. The loan is over after all but the last.
#[must_use]
pub(crate) enum Settled {
    Taken,
    Barrier,
    /// The receive goes on. A message that the caller still has is to be dropped, or given to the hook.
    Left(Option<(UndeliveredHook, Undelivered)>),
    /// The message has to be tested, and then settled again.
    Missed(FlushFilter),
}

impl Scheduler {
    /// A dispatch moves the next message straight into the body. A tick, the end of the mailbox and
    /// whatever takes more work are left for the thread to [`receive`](Scheduler::receive).
    #[inline]
    pub(super) fn deliver_to_body(&mut self, thread: ThreadId, body: Pin<&mut dyn Body>) {
        if let Some(id) = self.next_envelope(thread)
            && let Payload::Stored(slot) = self.mailboxes[id].payload()
        {
            // The thread's urgency already counts this envelope, so taking it changes nothing.
            self.make_current(thread, id);
            body.accept(self.mailboxes.stores.tagged(self.threads[thread].mailbox.store()), slot);
        }
    }

    /// The envelope that `thread` would be given now, if that is known.
    #[inline]
    pub(super) fn next_envelope(&mut self, thread: ThreadId) -> Option<EnvelopeId> {
        let mailbox = &self.threads[thread].mailbox;
        if mailbox.is_plain() {
            return mailbox.head();
        }
        match self.front(thread) {
            Front::Envelope(id) if self.flush_owed_by(id).is_none() => Some(id),
            _ => None,
        }
    }

    /// Whether a thread between messages has anything to do, if only to stop.
    #[inline]
    pub(super) fn has_messages(&self, thread: ThreadId) -> bool {
        let mailbox = &self.threads[thread].mailbox;
        mailbox.head().is_some() || mailbox.is_exhausted()
    }

    /// Whether a receive would find anything. If not, `wake` is taken and used once it would.
    pub(crate) fn poll_messages(&mut self, thread: ThreadId, wake: &mut Option<Wake>) -> bool {
        let has_messages = self.has_messages(thread);
        if !has_messages {
            _ = self.wait_for_message(thread, wake);
        }
        has_messages
    }

    /// Whether a receive needs the time, as it may find a tick.
    pub(crate) fn is_time_needed_to_receive(&self, thread: ThreadId) -> bool {
        self.threads[thread].mailbox.first_ticker().is_some()
    }

    /// Moves the next message that has not been passed over to the `Option<M>` in `message`. `wake` is
    /// taken if there is none.
    pub(crate) fn receive(
        &mut self,
        thread: ThreadId,
        is_selective: bool,
        message: &mut dyn Any,
        wake: &mut Option<Wake>,
    ) -> Received {
        if self.fire_own_timers(thread) {
            return Received::Unsorted;
        }
        let received = match self.front(thread) {
            Front::Envelope(id) => match self.mailboxes[id].payload() {
                Payload::Stored(_) if self.flush_owed_by(id).is_some() => {
                    let lock = self.flush_lock_for(id).expect("a flush is under way");
                    return Received::Untested(lock.clone());
                }
                Payload::Stored(_) if !is_selective => {
                    self.mailbox(thread).lend(id, message);
                    self.accept(thread, id, None);
                    Received::Taken
                }
                Payload::Stored(_) | Payload::Tick(_) => return self.lend(thread, id, message),
                // A flush has it, and wakes the receiver as it gives it back.
                _ => return self.wait_for_message(thread, wake),
            },
            Front::Unsorted => return Received::Unsorted,
            Front::Barrier => Received::Barrier,
            Front::Empty if self.threads[thread].mailbox.is_exhausted() => Received::Closed,
            Front::Empty => {
                let waiting = self.wait_for_message(thread, wake);
                let must_ask = self.threads[thread].mailbox.ask_for_work();
                return if must_ask { Received::OutOfWork } else { waiting };
            }
        };
        self.end_receive(thread);
        received
    }

    /// Makes a message that was lent the current one, or takes it back from the `Option<M>` in
    /// `message`.
    pub(crate) fn settle(
        &mut self,
        loan: &mut Loan,
        verdict: Verdict,
        message: &mut dyn Any,
    ) -> Settled {
        let (id, thread) = (loan.envelope, self.mailboxes[loan.envelope].thread());
        if let (Verdict::Flushed, Payload::Lent(_)) = (verdict, self.mailboxes[id].payload()) {
            self.discard(id, Undelivered::Flushed);
        }
        if let Payload::Lost(why) = self.mailboxes[id].payload() {
            self.abandon_loan(loan);
            return Settled::Left(why.and_then(|why| Some((self.hook_of(thread)?, why))));
        }
        if let Some(filter) = self.next_missed_flush(&mut loan.mark) {
            return Settled::Missed(filter);
        }
        if verdict == Verdict::Wanted {
            self.accept(thread, id, loan.tick);
            self.end_receive(thread);
            return Settled::Taken;
        }
        let tested = self.mailboxes.next_serial();
        self.mailbox(thread).take_back(id, message, tested);
        self.note_set_aside(thread, id);
        if !self.mailboxes[id].is_barrier() {
            return Settled::Left(None);
        }
        self.end_receive(thread);
        Settled::Barrier
    }

    /// Ends a loan whose message will not come back, as when a panic has taken it.
    pub(crate) fn abandon_loan(&mut self, loan: &mut Loan) {
        loan.mark.take().inspect(|&mark| self.release_flush_mark(mark));
        match self.mailboxes[loan.envelope].payload() {
            Payload::Lent(Some(ticker)) => self.skip_tick(ticker),
            Payload::Lent(None) => self.discard(loan.envelope, Undelivered::Ended),
            _ => {}
        }
        self.release_envelope(loan.envelope);
    }

    /// Ends a receive, so that the envelopes it passed over can be delivered again. The id may be stale.
    pub(crate) fn end_receive(&mut self, thread: ThreadId) {
        let wait = self.threads.get_mut(thread).and_then(|tcb| tcb.mailbox.end_receive());
        wait.inspect(|&wait| self.end_wait(wait));
    }

    #[inline]
    pub(crate) fn current_constraint(&self, thread: ThreadId) -> Option<&Constraint> {
        self.threads[thread].active_envelope().map(|id| &self.mailboxes[id].constraint)
    }

    /// The options that send a message on in place of the current one.
    pub(crate) fn forwarding(&self, thread: ThreadId) -> SendOptions {
        let mut options = SendOptions { inheritance: Inheritance::Forward, ..SendOptions::NONE };
        if let Some(envelope) = self.threads[thread].current_message.map(|id| &self.mailboxes[id]) {
            (options.constraint, options.has_options) = (envelope.constraint.clone(), true);
            options.constraint.set_release(Time::ZERO);
            options.is_barrier = envelope.is_barrier();
            if envelope.has_overtaken() {
                options.mode = SendMode::Overtaking;
            }
        }
        options
    }

    pub(crate) fn is_current_barrier(&self, thread: ThreadId) -> bool {
        self.threads[thread].current_message.is_some_and(|id| self.mailboxes[id].is_barrier())
    }

    /// The thread is done with the current message, and goes on running.
    pub(crate) fn finish(&mut self, thread: ThreadId) {
        self.finish_current(thread);
        self.update_urgency(thread);
    }

    /// The current message has been passed on to another thread, which will finish it.
    pub(crate) fn finish_forwarded(&mut self, thread: ThreadId) {
        self.trace_current(thread, Decision::Forward);
        self.release_current(thread);
        self.update_urgency(thread);
    }

    /// Puts the `Option<M>` in `message` aside, with the current constraint.
    pub(crate) fn save(&mut self, thread: ThreadId, queue: &'static str, message: &mut dyn Any) {
        let current = self.threads[thread].current_message.take();
        let id = self.mailbox(thread).save(current, queue, message);
        self.trace(thread, Some(id), Decision::Save);
        self.cancel_envelope_timer(id);
        self.mailboxes[id].input().inspect(|&input| self.revoke_excess_grant(input));
        self.note_set_aside(thread, id);
        self.update_urgency(thread);
    }

    /// Moves a piece from the back of a save queue, or of all, to the front of the mailbox. It tells how
    /// many messages that was, and whether there are more.
    pub(crate) fn replay(&mut self, thread: ThreadId, queue: Option<&str>) -> (usize, bool) {
        let (mut moved, mut count) = ([None; PIECE], 0);
        while count < PIECE
            && let Some(id) = self.threads[thread].mailbox.last_saved(queue)
        {
            let urgency = self.urgency_for(id);
            self.mailbox(thread).replay(id, urgency);
            self.watch_deadline(id);
            (moved[count], count) = (Some(id), count + 1);
        }
        let mailbox = &mut self.threads[thread].mailbox;
        let has_more = mailbox.last_saved(queue).is_some();
        mailbox.set_replaying(has_more);
        self.update_urgency(thread);
        moved[..count].iter().rev().flatten().for_each(|&id| self.act_if_late(id));
        (count, has_more)
    }

    #[inline(always)]
    pub(super) fn finish_current(&mut self, thread: ThreadId) {
        if let Some(id) = self.threads[thread].current_message {
            self.trace(thread, Some(id), Decision::Finish);
            self.release_current(thread);
        }
    }

    #[inline(always)]
    pub(super) fn release_current(&mut self, thread: ThreadId) {
        if let Some(id) = self.threads[thread].current_message.take() {
            self.release_envelope(id);
        }
    }

    /// The id may be stale.
    pub(super) fn hook_of(&self, thread: ThreadId) -> Option<UndeliveredHook> {
        self.threads.get(thread)?.mailbox.hook()
    }

    #[inline]
    pub(super) fn report_queue_fault(&mut self, thread: ThreadId) {
        let tcb = &mut self.threads[thread];
        if let Some(fault) = tcb.mailbox.take_queue_fault() {
            self.deferred.push(Deferred::ReportQueue(tcb.name.clone(), fault));
        }
    }

    /// `forwarder` has sent its current message on to `to`, which may be a worker of its pool.
    pub(super) fn note_pool_forward(&mut self, forwarder: ThreadId, to: ThreadId) {
        if let Some(current) = self.threads[forwarder].current_message
            && self.threads[to].mailbox.is_worker()
        {
            let input = self.mailboxes[current].input();
            input.inspect(|&input| self.mailboxes.ref_input(input));
            self.set_pool_input(to, input);
            self.threads[to].mailbox.note_work();
        }
    }

    /// A message that `worker` had put aside is handled or dropped.
    #[cold]
    pub(super) fn release_pool_permit(&mut self, worker: ThreadId, input: InputId) {
        if let Some(pool) = self.mailboxes[input].thread() {
            self.threads[pool].mailbox.count_pool_permits(-1);
        }
        self.release_permit(input);
        self.set_pool_input(worker, Some(input));
    }

    /// The front of the mailbox. Messages whose urgency is out of date would come in the wrong order, so
    /// the receiver does not wait for whoever is ranking them again.
    #[inline(never)]
    pub(super) fn front(&mut self, thread: ThreadId) -> Front {
        if self.threads[thread].mailbox.is_walked_by(Walker::Rerank) && !self.rank_piece(thread) {
            return Front::Unsorted;
        }
        let front = self.mailbox(thread).front(PIECE);
        self.report_queue_fault(thread);
        front
    }

    fn wait_for_message(&mut self, thread: ThreadId, wake: &mut Option<Wake>) -> Received {
        let wake = wake.take().expect("a receive has a waker");
        let wait = self.register_wait(self.threads[thread].mailbox.receiver(), wake);
        self.threads[thread].mailbox.set_receiver(wait);
        self.note_if_mailbox_full(thread);
        Received::Waiting
    }

    fn lend(&mut self, thread: ThreadId, id: EnvelopeId, message: &mut dyn Any) -> Received {
        let tick = match self.mailboxes[id].payload() {
            Payload::Tick(ticker) => Some(self.current_tick(ticker)),
            _ => None,
        };
        let mark = self.flusher_of(id).map(|it| self.mailbox(it).mark_flushes());
        let mut mailbox = self.mailbox(thread);
        mailbox.pass(id);
        mailbox.lend(id, message);
        Received::Lent(Loan { envelope: id, mark, tick: tick.as_ref().map(|it| it.0) }, tick)
    }

    /// Makes an envelope whose message the thread has been lent the current one.
    fn accept(&mut self, thread: ThreadId, id: EnvelopeId, tick: Option<Tick>) {
        let payload = self.mailboxes[id].payload();
        self.make_current(thread, id);
        if let (Payload::Lent(Some(ticker)), Some(tick)) = (payload, tick) {
            self.advance_ticker(ticker, tick);
        }
        self.trace_current(thread, Decision::Take);
        self.update_urgency(thread);
    }

    #[inline(always)]
    fn make_current(&mut self, thread: ThreadId, id: EnvelopeId) {
        let tcb = &mut self.threads[thread];
        tcb.current_message = Some(id);
        let freed = self.mailboxes.with(&mut tcb.mailbox, &mut tcb.record).take(id);
        self.report_queue_fault(thread);
        self.pass_room_on(thread, freed);
    }

    fn note_set_aside(&mut self, thread: ThreadId, id: EnvelopeId) {
        if let Some(input) = self.mailbox(thread).take_pool_permit(id) {
            self.revoke_excess_grant(input);
            if let Some(pool) = self.mailboxes[input].thread() {
                self.threads[pool].mailbox.count_pool_permits(1);
            }
        }
        let input = self.mailboxes[id].outer_input();
        input
            .and_then(|it| self.mailboxes[it].receiver())
            .inspect(|&it| self.note_if_mailbox_full(it));
    }

    /// The caller passes on a reference to `input`.
    fn set_pool_input(&mut self, worker: ThreadId, input: Option<InputId>) {
        let old = self.threads[worker].mailbox.replace_pool_input(input);
        old.inspect(|&old| self.unref_input(old));
    }
}
