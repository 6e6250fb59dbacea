//! How an envelope gets from the mailbox to its thread, and what becomes of it as the current message.

use std::any::Any;
use std::pin::Pin;

use sched_policies::{Constraint, ThreadId, Time};

use super::send::{SendMode, SendOptions};
use crate::mailbox_rules::Undelivered;
use crate::scheduler::Scheduler;
use crate::scheduler::envelope::{Envelope, EnvelopeState, Payload};
use crate::scheduler::events::Decision;
use crate::scheduler::ids::EnvelopeId;
use crate::scheduler::order::Ticket;
use crate::scheduler::threads::Body;
use crate::scheduler::ticker::{MakeTick, Tick};
use crate::scheduler::waits::Wake;

/// What a receive inside a handler finds next.
pub(crate) enum Candidate {
    /// An envelope, whose message is lent to the receiver until it is accepted or put back.
    Envelope(Ticket, ExaminedPayload),
    /// A barrier, with envelopes before it that the receiver has passed over.
    Barrier,
    Nothing,
    /// Nothing, for good.
    End,
}

pub(crate) enum ExaminedPayload {
    /// The message has been moved to the receiver.
    Message,
    Tick(Tick, MakeTick),
}

impl Scheduler {
    /// A dispatch moves the next message straight into the body. A tick or the end of the mailbox
    /// is left for the thread to [`examine`](Scheduler::examine).
    #[inline]
    pub(super) fn deliver_to_body(&mut self, thread: ThreadId, body: Pin<&mut dyn Body>) {
        if let Some(id) = self.front(thread)
            && let Payload::Stored(slot) = self.envelopes[id].payload
        {
            // The thread's urgency already counts this envelope, so taking it changes nothing.
            self.make_current(thread, id);
            body.accept(self.stores.tagged(self.threads[thread].mailbox.store), slot);
        }
    }

    /// Lends the next envelope not yet passed over to the `Option<M>` in `message`.
    pub(crate) fn examine(&mut self, thread: ThreadId, message: &mut dyn Any) -> Candidate {
        let Some(id) = self.front(thread) else {
            let is_exhausted = self.threads[thread].mailbox.is_exhausted();
            return if is_exhausted { Candidate::End } else { Candidate::Nothing };
        };
        let envelope = &mut self.envelopes[id];
        if envelope.is_barrier && (envelope.prev.is_some() || envelope.is_passed) {
            return Candidate::Barrier;
        }
        let examined = match envelope.payload {
            Payload::Tick(ticker) => {
                let (tick, make) = self.current_tick(ticker);
                ExaminedPayload::Tick(tick, make)
            }
            Payload::Stored(slot) => {
                envelope.payload = Payload::None;
                self.stores.get(self.threads[thread].mailbox.store).take_into(slot, message);
                ExaminedPayload::Message
            }
            // A predicate that receives in its turn finds its own envelope.
            Payload::None | Payload::Flushing => return Candidate::Nothing,
        };
        self.leave_order(id);
        Candidate::Envelope(self.ticket(id), examined)
    }

    /// Makes an examined envelope the current one. False if it has been dropped meanwhile.
    pub(crate) fn accept(&mut self, thread: ThreadId, ticket: Ticket, tick: Option<Tick>) -> bool {
        let Some(&Envelope { payload, .. }) = self.envelope_of(thread, ticket) else {
            return false;
        };
        self.make_current(thread, ticket.envelope);
        if let (Payload::Tick(ticker), Some(tick)) = (payload, tick) {
            self.advance_ticker(ticker, tick);
        }
        self.trace_current(thread, Decision::Take);
        self.update_urgency(thread);
        true
    }

    /// Leaves an examined envelope where it is, and takes back its message if it is still wanted.
    /// True if it is a barrier, which a receive cannot pass.
    pub(crate) fn pass_over(
        &mut self,
        thread: ThreadId,
        ticket: Ticket,
        message: &mut dyn Any,
    ) -> bool {
        if self.envelope_of(thread, ticket).is_none() {
            return false;
        }
        let (envelope, mailbox) =
            (&mut self.envelopes[ticket.envelope], &mut self.threads[thread].mailbox);
        if let Payload::None = envelope.payload {
            envelope.payload = Payload::Stored(self.stores.get(mailbox.store).put(message));
        }
        envelope.is_passed = true;
        mailbox.extras().passed.push(ticket.envelope);
        let is_barrier = envelope.is_barrier;
        self.note_set_aside(ticket.envelope);
        is_barrier
    }

    fn note_set_aside(&mut self, id: EnvelopeId) {
        self.acquire_pool_permit(id);
        let Envelope { input, pool_input, .. } = self.envelopes[id];
        pool_input.or(input).inspect(|&input| self.note_if_input_full(input));
    }

    /// Drops an examined envelope whose message a panic has taken with it.
    pub(crate) fn drop_examined(&mut self, thread: ThreadId, ticket: Ticket) {
        match self.envelope_of(thread, ticket).map(|envelope| envelope.payload) {
            Some(Payload::Tick(ticker)) => self.skip_tick(ticker),
            Some(_) => self.discard(ticket.envelope, Undelivered::Ended),
            None => {}
        }
        let examined = std::mem::take(self.examined(thread));
        self.drop_later(examined);
    }

    pub(crate) fn wait_for_message(&mut self, thread: ThreadId, wake: Wake) {
        let receiver = self.threads[thread].mailbox.extras().receiver;
        self.threads[thread].mailbox.extras().receiver = Some(self.register_wait(receiver, wake));
    }

    /// Ends a receive, so that the envelopes it passed over can be delivered again.
    pub(crate) fn end_receive(&mut self, thread: ThreadId) {
        let Some(extras) = &mut self.threads[thread].mailbox.extras else { return };
        let (receiver, mut passed) = (extras.receiver.take(), std::mem::take(&mut extras.passed));
        receiver.into_iter().for_each(|receiver| self.end_wait(receiver));
        // Envelopes that have been overtaken enter the order when the overtaker leaves.
        let head = self.threads[thread].mailbox.head;
        let is_overtaken = head.is_some_and(|head| self.envelopes[head].has_overtaken);
        for id in passed.drain(..) {
            let envelope = &mut self.envelopes[id];
            envelope.is_passed = false;
            if !(envelope.is_barrier || is_overtaken) && envelope.order.is_none() {
                self.enter_order(id);
            }
        }
        self.threads[thread].mailbox.extras().passed = passed;
    }

    #[inline]
    pub(crate) fn current_constraint(&self, thread: ThreadId) -> Option<&Constraint> {
        self.threads[thread].active_envelope().map(|id| &self.envelopes[id].constraint)
    }

    /// The options that send a message on in place of the current one.
    pub(crate) fn forwarding(&self, thread: ThreadId) -> SendOptions {
        let Some(envelope) = self.threads[thread].current_message.map(|id| &self.envelopes[id])
        else {
            return SendOptions::NONE;
        };
        let mut constraint = envelope.constraint.clone();
        constraint.set_release(Time::ZERO);
        let mode = if envelope.has_overtaken { SendMode::Overtaking } else { SendMode::Normal };
        SendOptions { constraint, is_barrier: envelope.is_barrier, mode, has_options: true }
    }

    pub(crate) fn is_current_barrier(&self, thread: ThreadId) -> bool {
        self.threads[thread].current_message.is_some_and(|id| self.envelopes[id].is_barrier)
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
        let id = self.threads[thread].current_message.take().unwrap_or_else(|| {
            let id = self.new_envelope(thread, Payload::None, None);
            self.envelopes[id].serial = self.next_serial();
            self.envelopes[id].input = self.ref_main_input(thread);
            id
        });
        self.trace(thread, Some(id), Decision::Save);
        let (envelope, mailbox) = (&mut self.envelopes[id], &mut self.threads[thread].mailbox);
        envelope.payload = Payload::Stored(self.stores.get(mailbox.store).put(message));
        envelope.state = EnvelopeState::Saved;
        if let Some(timer) = envelope.timer.take() {
            self.timers.remove(timer, self.run_queue.resched_mut());
        }
        let saved = &mut mailbox.extras().saved;
        match saved.iter_mut().find(|(name, _)| *name == queue) {
            Some((_, envelopes)) => envelopes.push(id),
            None => saved.push((queue, vec![id])),
        }
        if let Some(input) = envelope.input {
            self.inputs[input].used += 1;
            self.revoke_excess_grants(input);
        }
        self.note_set_aside(id);
        self.update_urgency(thread);
    }

    /// Moves a save queue to the front of the mailbox, and tells how many messages it held.
    pub(crate) fn replay(&mut self, thread: ThreadId, queue: &'static str) -> usize {
        let saved = &mut self.threads[thread].mailbox.extras().saved;
        let Some(position) = saved.iter().position(|(name, _)| *name == queue) else { return 0 };
        let (_, envelopes) = saved.remove(position);
        self.clear_order(thread);
        for &id in envelopes.iter().rev() {
            self.rank(id);
            self.link_after(None, id);
            self.watch_deadline(id);
            let Envelope { input, is_barrier, .. } = self.envelopes[id];
            input.into_iter().for_each(|input| self.add_pending(input, id));
            let extras = self.threads[thread].mailbox.extras();
            extras.barriers += u32::from(is_barrier && extras.order.is_some());
        }
        if self.threads[thread].mailbox.extras().order.is_some() {
            self.fill_order(thread);
        }
        self.update_urgency(thread);
        envelopes.iter().for_each(|&id| self.act_if_late(id));
        envelopes.len()
    }

    /// Moves every save queue back to the mailbox, the oldest first.
    pub(crate) fn replay_all(&mut self, thread: ThreadId) {
        while let Some(extras) = &self.threads[thread].mailbox.extras
            && let Some(&(queue, _)) = extras.saved.last()
        {
            self.replay(thread, queue);
        }
    }

    #[inline(always)]
    pub(super) fn trace_finish(&mut self, thread: ThreadId, id: EnvelopeId) {
        if self.events.is_on() {
            self.trace(thread, Some(id), Decision::Finish);
            if self.envelopes[id].constraint.deadline().is_some_and(|due| self.now > due) {
                self.trace(thread, Some(id), Decision::Miss);
            }
        }
    }

    #[inline(always)]
    pub(super) fn finish_current(&mut self, thread: ThreadId) {
        if let Some(id) = self.threads[thread].current_message {
            self.trace_finish(thread, id);
            self.release_current(thread);
        }
    }

    #[inline(always)]
    pub(super) fn release_current(&mut self, thread: ThreadId) {
        if let Some(id) = self.threads[thread].current_message.take() {
            self.release_envelope(id);
        }
    }

    #[inline(always)]
    pub(super) fn make_current(&mut self, thread: ThreadId, id: EnvelopeId) {
        self.unlink(id);
        let envelope = &mut self.envelopes[id];
        (envelope.state, envelope.payload) = (EnvelopeState::Current, Payload::None);
        self.threads[thread].current_message = Some(id);
        self.release_permit_of(id, EnvelopeState::Queued);
    }
}
