//! How a message becomes a letter, and what makes way for it in a full input.

use std::any::Any;

use sched_policies::{Constraint, ThreadId};

use super::events::Decision;
use super::letter::{LetterId, Payload, Stage};
use super::{InputId, Scheduler};
use crate::mailbox::{Late, Overflow, Undelivered};

/// The options of one send.
pub(crate) struct Posting {
    pub(crate) constraint: Constraint,
    pub(crate) is_barrier: bool,
    pub(crate) passage: Passage,
    /// If not, the constraint is empty and need not be copied.
    pub(crate) has_options: bool,
}

/// How a message gets into its mailbox.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Passage {
    Usual,
    /// It gets in even if there is no room, and is not dropped to make some.
    Assured,
    /// As `Assured`, and to the front. It is a barrier.
    Overtaking,
}

impl Posting {
    pub(crate) const NONE: Posting = Posting {
        constraint: Constraint::NONE,
        is_barrier: false,
        passage: Passage::Usual,
        has_options: false,
    };
}

impl Scheduler {
    /// Completes a constraint on its way from `sender`, if that is a thread here, to `to`.
    #[inline]
    pub(crate) fn inherit(
        &self,
        constraint: &mut Constraint,
        sender: ThreadId,
        to: Option<ThreadId>,
    ) {
        if let Some(hand) = self.threads[sender].at_work_on()
            && to != Some(sender)
        {
            constraint.inherit(&self.letters[hand].constraint);
        }
    }

    /// Mails the `Option<M>` in `message` through the open input `id`, in room that the caller
    /// has taken. The constraint is moved out of `posting`. `None` if it was dropped on arrival.
    pub(crate) fn post(
        &mut self,
        id: InputId,
        message: &mut dyn Any,
        posting: &mut Posting,
    ) -> Option<LetterId> {
        let input = &mut self.inputs[id];
        let thread = input.thread.expect("an open input has a thread");
        input.admit_letter();
        let drops = input.drops() && posting.passage == Passage::Usual;
        if let Some(backlog) = input.backlog() {
            *backlog += posting.constraint.cost().unwrap_or_default();
        }
        let mailbox = &self.threads[thread].mailbox;
        let ignores_constraints = mailbox.ignores_constraints;
        let slot = self.stores.get(mailbox.store).put(message);
        let letter = self.new_letter(thread, Payload::Stored(slot), Some(id));
        let new = &mut self.letters[letter];
        new.is_barrier = posting.is_barrier;
        new.may_be_shed = drops && !posting.is_barrier;
        if posting.has_options {
            new.constraint.take_from(&mut posting.constraint);
        }
        if ignores_constraints {
            self.letters[letter].constraint.disregard();
        }
        self.trace(thread, Some(letter), Decision::Send);
        match posting.passage {
            Passage::Overtaking => self.overtake(letter),
            _ => self.mail(letter),
        }
        if drops {
            self.shed(id, letter);
        }
        (self.letters.in_slot(letter).stage != Stage::Gone).then_some(letter)
    }

    /// Whether posting at `id` needs the time: for a release, or to tell whether it is late.
    #[inline]
    pub(crate) fn is_time_needed_to_post(&self, id: InputId, posting: &Posting) -> bool {
        let minds_lateness = |thread| self.threads[thread].mailbox.late != Late::Keep;
        posting.constraint.release().is_some() || self.inputs[id].thread.is_some_and(minds_lateness)
    }

    /// Counts a message that is dropped on its way in.
    pub(crate) fn count_lost(&mut self, id: InputId, why: Undelivered) {
        self.inputs[id].dropped += 1;
        if let Some(thread) = self.inputs[id].thread {
            self.trace(thread, None, Decision::Drop(why.text()));
        }
    }

    pub(super) fn add_victim(&mut self, id: LetterId) {
        let letter = &mut self.letters[id];
        let Some(input) = letter.input.map(|input| &mut self.inputs[input]) else { return };
        if letter.may_be_shed {
            let (class, key) = letter.urgency.sort_key();
            let rank = match input.overflow {
                // Among equals the newest goes, as it would have been served last.
                Overflow::DropLeastUrgent => ((!class, !key), !letter.serial),
                _ => ((0, 0), letter.serial),
            };
            letter.victim = Some(input.extras().victims.insert(rank, id));
        }
    }

    pub(super) fn remove_victim(&mut self, id: LetterId) {
        let letter = &mut self.letters[id];
        if let (Some(place), Some(input)) = (letter.victim.take(), letter.input) {
            self.inputs[input].extras().victims.remove(place);
        }
    }

    /// Drops one letter if `new` has overfilled the input: itself, if no other may go.
    #[inline(never)]
    fn shed(&mut self, id: InputId, new: LetterId) {
        let input = &self.inputs[id];
        // It may have expired on arrival.
        let letter = self.letters.in_slot(new);
        let own = (!letter.is_barrier && letter.stage != Stage::Gone).then_some(new);
        if input.used > input.capacity
            && let Some(victim) = input.first_victim().or(own)
        {
            self.discard(victim, Undelivered::Overflow);
        }
    }
}
