//! A letter is the scheduler's record of one message, from its sending until it is finished.

use sched_policies::host::Place;
use sched_policies::{Constraint, ThreadId, Urgency};

use super::events::Decision;
use super::pool::{Id, Pool};
use super::tcb::{State, Tcb};
use super::{InputId, Owed, Scheduler, Slot, TickerId, WaitId};
use crate::mailbox::Undelivered;

pub(crate) type LetterId = Id<Letter>;

pub(crate) struct Letter {
    pub(super) constraint: Constraint,
    pub(super) urgency: Urgency,
    /// Its order of arrival, which also tells it from a later letter in the same slot.
    pub(super) serial: u64,
    pub(super) thread: ThreadId,
    pub(super) payload: Payload,
    /// The input in which it takes room. Ticks and end notices need none.
    pub(super) input: Option<InputId>,
    /// A pool's input in which it takes room too, while a worker has put it aside.
    pub(super) pool_input: Option<InputId>,
    /// The call that it is the request of, if that call names it in turn.
    pub(super) call: Option<WaitId>,
    pub(super) stage: Stage,
    pub(super) is_barrier: bool,
    /// Its input drops messages to make room, and it is no barrier.
    pub(super) may_be_shed: bool,
    pub(super) has_overtaken: bool,
    pub(super) is_demoted: bool,
    /// A selective receive has looked at it and not taken it.
    pub(super) is_passed: bool,
    pub(super) prev: Option<LetterId>,
    pub(super) next: Option<LetterId>,
    /// Its places in `Extras::lifts`, in its mailbox's order, in its input's victims, and among
    /// the timers, for its release or its deadline.
    pub(super) lift: Option<Place>,
    pub(super) order: Option<Place>,
    pub(super) victim: Option<Place>,
    pub(super) timer: Option<Place>,
}

#[derive(Clone, Copy)]
pub(super) enum Payload {
    /// The thread has the message, or there is none.
    None,
    Stored(Slot),
    /// A flush has the message.
    Flushing,
    /// The message is made on delivery.
    Tick(TickerId),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// In no list: new, on its way between two, or an end notice that is not yet due.
    Loose,
    Unreleased,
    Queued,
    InHand,
    Saved,
    Gone,
}

impl Letter {
    /// Whether releasing it needs no more than freeing its slot.
    #[inline(always)]
    pub(super) fn is_bare(&self) -> bool {
        self.timer.is_none() && !self.constraint.has_notes()
    }

    /// A letter is in no list or queue when it is released, so its links need no resetting.
    #[inline(always)]
    pub(super) fn reset(&mut self, thread: ThreadId, payload: Payload, input: Option<InputId>) {
        (self.thread, self.payload, self.stage, self.input) =
            (thread, payload, Stage::Loose, input);
        (self.is_barrier, self.has_overtaken) = (false, false);
        (self.may_be_shed, self.is_demoted) = (false, false);
        self.call = None;
        self.constraint.clear();
    }

    /// Makes it, as `id`, the last in the mailbox of `tcb`. It gives the one that was, which is yet to
    /// be [linked](Pool::link_behind).
    #[inline(always)]
    pub(super) fn append(
        &mut self,
        id: LetterId,
        tcb: &mut Tcb,
        rank: (Urgency, u64),
    ) -> Option<LetterId> {
        (self.urgency, self.serial) = rank;
        (self.stage, self.prev, self.next) = (Stage::Queued, tcb.mailbox.tail.replace(id), None);
        tcb.record.queued += 1;
        if self.prev.is_none() {
            tcb.mailbox.head = Some(id);
        }
        self.prev
    }

    fn blank(thread: ThreadId) -> Letter {
        Letter {
            constraint: Constraint::NONE,
            urgency: Urgency::level(0),
            serial: 0,
            thread,
            payload: Payload::None,
            input: None,
            pool_input: None,
            call: None,
            stage: Stage::Loose,
            is_barrier: false,
            may_be_shed: false,
            has_overtaken: false,
            is_demoted: false,
            is_passed: false,
            prev: None,
            next: None,
            lift: None,
            order: None,
            victim: None,
            timer: None,
        }
    }
}

impl Pool<Letter> {
    /// Tells whether `id`, with `urgency`, outranks `prev`.
    #[inline(always)]
    pub(super) fn link_behind(
        &mut self,
        prev: Option<LetterId>,
        id: LetterId,
        urgency: Urgency,
    ) -> bool {
        prev.is_some_and(|prev| {
            let prev = &mut self[prev];
            prev.next = Some(id);
            urgency.outranks(prev.urgency)
        })
    }
}

impl Scheduler {
    /// A loose letter with no constraint. It is filled in place, which is much quicker than a copy.
    #[inline(always)]
    pub(super) fn new_letter(
        &mut self,
        thread: ThreadId,
        payload: Payload,
        input: Option<InputId>,
    ) -> LetterId {
        let id = self.letters.reuse(|| Letter::blank(thread));
        self.letters[id].reset(thread, payload, input);
        id
    }

    #[inline]
    pub(super) fn rank(&mut self, id: LetterId) {
        let letter = &mut self.letters[id];
        let thread = &self.threads[letter.thread].record;
        letter.urgency = match letter.is_demoted {
            false => self.policy.rank(thread, &letter.constraint),
            true => self.policy.rank(thread, &letter.constraint.without_deadline()),
        };
    }

    /// Drops a message that will not be handled, and counts it.
    pub(super) fn discard(&mut self, id: LetterId, why: Undelivered) {
        let Letter { thread, input, pool_input, payload, .. } = self.letters[id];
        self.trace(thread, Some(id), Decision::Drop(why.text()));
        if let Some(input) = pool_input.or(input) {
            self.inputs[input].dropped += 1;
        }
        let mailbox = &self.threads[thread].mailbox;
        if let (Payload::Stored(slot), Some(hook)) = (payload, mailbox.hook()) {
            let message = self.stores.get(mailbox.store).take_boxed(slot);
            self.owed.push(Owed::Undelivered(hook, message, why));
            self.letters[id].payload = Payload::None;
        } else if let Payload::None = payload {
            self.examined(thread).dropped_for = Some(why);
        }
        self.retract(id);
    }

    /// Removes a letter that is not in hand. The caller takes a saved one off its list.
    pub(super) fn retract(&mut self, id: LetterId) {
        let Letter { thread, stage, payload, .. } = self.letters[id];
        match stage {
            Stage::Queued => self.unlink(id),
            Stage::Unreleased => self.unlink_unreleased(thread, id),
            _ => {}
        }
        if let Payload::Stored(slot) = payload {
            let store = self.stores.get(self.threads[thread].mailbox.store);
            self.owed.push(Owed::Drop(store.take_boxed(slot)));
        }
        self.letters[id].payload = Payload::None;
        self.leave_room(id, stage);
        self.release_letter(id);
        if self.threads[thread].state != State::Ended {
            self.update_urgency(thread);
            self.announce_mail(thread);
        }
    }

    #[inline(always)]
    pub(super) fn release_letter(&mut self, id: LetterId) {
        let letter = &mut self.letters[id];
        letter.stage = Stage::Gone;
        let input = letter.input;
        if !letter.is_bare() {
            self.strip_letter(id);
        }
        if let Some(input) = input {
            self.unpin_input(input);
        }
        self.letters.release(id);
    }

    #[inline(never)]
    fn strip_letter(&mut self, id: LetterId) {
        let letter = &mut self.letters[id];
        if let Some(timer) = letter.timer.take() {
            self.timers.remove(timer);
            self.ready.needs_review = true;
        }
        if letter.constraint.has_notes() {
            let constraint = std::mem::replace(&mut letter.constraint, Constraint::NONE);
            self.owed.push(Owed::DropConstraint(constraint));
        }
    }

    /// Asks the policy afresh for the urgency of `thread` and of all its messages.
    pub(super) fn rank_thread_again(&mut self, thread: ThreadId) {
        let tcb = &self.threads[thread];
        let list = |first| std::iter::successors(first, |&id: &LetterId| self.letters[id].next);
        let unreleased = tcb.mailbox.extras.as_ref().and_then(|extras| extras.unreleased);
        let letters: Vec<_> =
            tcb.hand.into_iter().chain(list(tcb.mailbox.head)).chain(list(unreleased)).collect();
        letters.into_iter().for_each(|id| self.rank_again(id));
        // The timer of an unreleased letter may be a threat now.
        self.ready.needs_review = true;
        self.update_urgency(thread);
        self.rank_scopes_again(thread);
    }
}
