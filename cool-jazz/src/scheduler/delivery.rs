//! How a letter gets from the mailbox into its thread's hand, and what becomes of it there.

use std::any::Any;
use std::pin::Pin;

use sched_policies::{Constraint, ThreadId, Time};

use super::events::Decision;
use super::letter::{Letter, LetterId, Payload, Stage};
use super::{Body, MakeTick, Passage, Posting, Scheduler, Tick, Ticket, Wake};
use crate::mailbox::Undelivered;

/// What a receive inside a handler finds next.
pub(crate) enum Candidate {
    /// A letter, whose message is lent to the receiver until it is accepted or put back.
    Letter(Ticket, Parcel),
    /// A barrier, with letters before it that the receiver has passed over.
    Barrier,
    Nothing,
    /// Nothing, for good.
    End,
}

pub(crate) enum Parcel {
    /// The message has been moved to the receiver.
    Message,
    Tick(Tick, MakeTick),
}

impl Scheduler {
    /// The quick way: a dispatch moves the next message straight into the body. A tick or the end
    /// of the mailbox is left for the thread to [`examine`](Scheduler::examine).
    #[inline]
    pub(super) fn deliver_to_body(&mut self, thread: ThreadId, body: Pin<&mut dyn Body>) {
        if let Some(id) = self.front(thread)
            && let Payload::Stored(slot) = self.letters[id].payload
        {
            // The thread's urgency already counts this letter, so taking it changes nothing.
            self.take_in_hand(thread, id);
            body.accept(self.stores.tagged(self.threads[thread].mailbox.store), slot);
        }
    }

    /// Lends the next letter not yet passed over to the `Option<M>` in `message`.
    pub(crate) fn examine(&mut self, thread: ThreadId, message: &mut dyn Any) -> Candidate {
        let Some(id) = self.front(thread) else {
            let is_exhausted = self.threads[thread].mailbox.is_exhausted();
            return if is_exhausted { Candidate::End } else { Candidate::Nothing };
        };
        let letter = &mut self.letters[id];
        if letter.is_barrier && (letter.prev.is_some() || letter.is_passed) {
            return Candidate::Barrier;
        }
        let parcel = match letter.payload {
            Payload::Tick(ticker) => {
                let (tick, make) = self.current_tick(ticker);
                Parcel::Tick(tick, make)
            }
            Payload::Stored(slot) => {
                letter.payload = Payload::None;
                self.stores.get(self.threads[thread].mailbox.store).take_into(slot, message);
                Parcel::Message
            }
            // A predicate that receives in its turn finds its own letter.
            Payload::None | Payload::Flushing => return Candidate::Nothing,
        };
        self.leave_order(id);
        Candidate::Letter(self.ticket(id), parcel)
    }

    /// Takes an examined letter in hand. False if it has been dropped meanwhile.
    pub(crate) fn accept(&mut self, thread: ThreadId, ticket: Ticket, tick: Option<Tick>) -> bool {
        let Some(&Letter { payload, .. }) = self.redeem(thread, ticket) else { return false };
        self.take_in_hand(thread, ticket.letter);
        if let (Payload::Tick(ticker), Some(tick)) = (payload, tick) {
            self.advance_ticker(ticker, tick);
        }
        self.trace_hand(thread, Decision::Take);
        self.update_urgency(thread);
        true
    }

    /// Leaves an examined letter where it is, and takes back its message if it is still wanted.
    /// True if it is a barrier, which a receive cannot pass.
    pub(crate) fn pass_over(
        &mut self,
        thread: ThreadId,
        ticket: Ticket,
        message: &mut dyn Any,
    ) -> bool {
        if self.redeem(thread, ticket).is_none() {
            return false;
        }
        let (letter, mailbox) =
            (&mut self.letters[ticket.letter], &mut self.threads[thread].mailbox);
        if let Payload::None = letter.payload {
            letter.payload = Payload::Stored(self.stores.get(mailbox.store).put(message));
        }
        letter.is_passed = true;
        mailbox.extras().passed.push(ticket.letter);
        let is_barrier = letter.is_barrier;
        self.note_put_aside(ticket.letter);
        is_barrier
    }

    fn note_put_aside(&mut self, id: LetterId) {
        self.take_pool_room(id);
        let Letter { input, pool_input, .. } = self.letters[id];
        pool_input.or(input).inspect(|&input| self.suspect_input(input));
    }

    /// Drops an examined letter whose message a panic has taken with it.
    pub(crate) fn forfeit(&mut self, thread: ThreadId, ticket: Ticket) {
        match self.redeem(thread, ticket).map(|letter| letter.payload) {
            Some(Payload::Tick(ticker)) => self.skip_tick(ticker),
            Some(_) => self.discard(ticket.letter, Undelivered::Ended),
            None => {}
        }
        let examined = std::mem::take(self.examined(thread));
        self.drop_later(examined);
    }

    pub(crate) fn wait_for_mail(&mut self, thread: ThreadId, wake: Wake) {
        let receiver = self.threads[thread].mailbox.extras().receiver;
        self.threads[thread].mailbox.extras().receiver = Some(self.wait_plainly(receiver, wake));
    }

    /// Ends a receive, so that the letters it passed over can be delivered again.
    pub(crate) fn end_receive(&mut self, thread: ThreadId) {
        let Some(extras) = &mut self.threads[thread].mailbox.extras else { return };
        let (receiver, mut passed) = (extras.receiver.take(), std::mem::take(&mut extras.passed));
        receiver.into_iter().for_each(|receiver| self.end_wait(receiver));
        // Letters that have been overtaken enter the order when the overtaker leaves.
        let head = self.threads[thread].mailbox.head;
        let is_overtaken = head.is_some_and(|head| self.letters[head].has_overtaken);
        for id in passed.drain(..) {
            let letter = &mut self.letters[id];
            letter.is_passed = false;
            if !(letter.is_barrier || is_overtaken) && letter.order.is_none() {
                self.enter_order(id);
            }
        }
        self.threads[thread].mailbox.extras().passed = passed;
    }

    #[inline]
    pub(crate) fn constraint_in_hand(&self, thread: ThreadId) -> Option<&Constraint> {
        self.threads[thread].at_work_on().map(|id| &self.letters[id].constraint)
    }

    /// The options that send a message on in place of the one in hand.
    pub(crate) fn forwarding(&self, thread: ThreadId) -> Posting {
        let Some(letter) = self.threads[thread].hand.map(|id| &self.letters[id]) else {
            return Posting::NONE;
        };
        let mut constraint = letter.constraint.clone();
        constraint.set_release(Time::ZERO);
        let passage = if letter.has_overtaken { Passage::Overtaking } else { Passage::Usual };
        Posting { constraint, is_barrier: letter.is_barrier, passage, has_options: true }
    }

    pub(crate) fn is_barrier_in_hand(&self, thread: ThreadId) -> bool {
        self.threads[thread].hand.is_some_and(|id| self.letters[id].is_barrier)
    }

    /// The thread is done with the message in hand, and goes on running.
    pub(crate) fn finish(&mut self, thread: ThreadId) {
        self.finish_hand(thread);
        self.update_urgency(thread);
    }

    /// The message in hand has been passed on to another thread, which will finish it.
    pub(crate) fn hand_over(&mut self, thread: ThreadId) {
        self.trace_hand(thread, Decision::Forward);
        self.release_hand(thread);
        self.update_urgency(thread);
    }

    /// Puts the `Option<M>` in `message` aside, with the constraint in hand.
    pub(crate) fn save(&mut self, thread: ThreadId, queue: &'static str, message: &mut dyn Any) {
        let id = self.threads[thread].hand.take().unwrap_or_else(|| {
            let id = self.new_letter(thread, Payload::None, None);
            self.letters[id].serial = self.next_serial();
            self.letters[id].input = self.pin_main_input(thread);
            id
        });
        self.trace(thread, Some(id), Decision::Save);
        let (letter, mailbox) = (&mut self.letters[id], &mut self.threads[thread].mailbox);
        letter.payload = Payload::Stored(self.stores.get(mailbox.store).put(message));
        letter.stage = Stage::Saved;
        if let Some(timer) = letter.timer.take() {
            self.timers.remove(timer);
        }
        let saved = &mut mailbox.extras().saved;
        match saved.iter_mut().find(|(name, _)| *name == queue) {
            Some((_, letters)) => letters.push(id),
            None => saved.push((queue, vec![id])),
        }
        if let Some(input) = letter.input {
            self.inputs[input].used += 1;
            self.uncall_excess_senders(input);
        }
        self.note_put_aside(id);
        self.update_urgency(thread);
    }

    /// Moves a save queue to the front of the mailbox, and tells how many messages it held.
    pub(crate) fn replay(&mut self, thread: ThreadId, queue: &'static str) -> usize {
        let saved = &mut self.threads[thread].mailbox.extras().saved;
        let Some(position) = saved.iter().position(|(name, _)| *name == queue) else { return 0 };
        let (_, letters) = saved.remove(position);
        self.clear_order(thread);
        for &id in letters.iter().rev() {
            self.rank(id);
            self.link_after(None, id);
            self.watch_deadline(id);
            let Letter { input, is_barrier, .. } = self.letters[id];
            input.into_iter().for_each(|input| self.add_pending(input, id));
            let extras = self.threads[thread].mailbox.extras();
            extras.barriers += u32::from(is_barrier && extras.order.is_some());
        }
        if self.threads[thread].mailbox.extras().order.is_some() {
            self.fill_order(thread);
        }
        self.update_urgency(thread);
        letters.iter().for_each(|&id| self.act_if_late(id));
        letters.len()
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
    pub(super) fn trace_finish(&mut self, thread: ThreadId, id: LetterId) {
        if self.events.is_on() {
            self.trace(thread, Some(id), Decision::Finish);
            if self.letters[id].constraint.deadline().is_some_and(|due| self.now > due) {
                self.trace(thread, Some(id), Decision::Miss);
            }
        }
    }

    #[inline(always)]
    pub(super) fn finish_hand(&mut self, thread: ThreadId) {
        if let Some(id) = self.threads[thread].hand {
            self.trace_finish(thread, id);
            self.release_hand(thread);
        }
    }

    #[inline(always)]
    pub(super) fn release_hand(&mut self, thread: ThreadId) {
        if let Some(id) = self.threads[thread].hand.take() {
            self.release_letter(id);
        }
    }

    #[inline(always)]
    pub(super) fn take_in_hand(&mut self, thread: ThreadId, id: LetterId) {
        self.unlink(id);
        let letter = &mut self.letters[id];
        (letter.stage, letter.payload) = (Stage::InHand, Payload::None);
        self.threads[thread].hand = Some(id);
        self.leave_room(id, Stage::Queued);
    }
}
