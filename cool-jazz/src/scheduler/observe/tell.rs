//! Passes each decision to the observers, and keeps their notes on threads and letters in step.

use sched_policies::{ThreadId, Why};

use super::{Observers, RunTime, place};
use crate::scheduler::Scheduler;
use crate::scheduler::events::Decision;
use crate::scheduler::letter::LetterId;

impl Scheduler {
    /// Each decision of a hop has code of its own, which makes recording it far cheaper.
    #[inline(always)]
    pub(in crate::scheduler) fn observe(
        &mut self,
        id: ThreadId,
        letter: Option<LetterId>,
        what: Decision,
    ) {
        match (what, letter) {
            (Decision::Send, Some(letter)) => self.observe_send(id, letter),
            (Decision::Ready(why), _) => self.observe_ready(id, why),
            (Decision::Dispatch { processor, reason }, _) => {
                self.observe_dispatch(id, processor, reason)
            }
            (Decision::Finish, Some(letter)) => self.observe_finish(id, letter),
            (Decision::Pause, _) => self.observe_pause(id),
            _ => self.observe_other(id, letter, what),
        }
    }

    #[cold]
    #[inline(never)]
    fn observe_send(&mut self, id: ThreadId, letter: LetterId) {
        let Some(mut to) = self.take_observers() else { return };
        self.forget_letter(&mut to, letter);
        let since = Some(self.letters[letter].constraint.release().unwrap_or(self.now));
        let span = to.span.take();
        let notes = to.letters.at(place(letter));
        (notes.since, notes.has_missed, notes.span) = (since, false, span);
        self.tell(&mut to, id, Some(letter), Decision::Send);
        to.sender = None;
        self.put_back(to);
    }

    #[cold]
    #[inline(never)]
    fn observe_ready(&mut self, id: ThreadId, why: Why) {
        let Some(mut to) = self.take_observers() else { return };
        self.tell(&mut to, id, None, Decision::Ready(why));
        to.threads.at(id.index()).stop(self.now);
        self.put_back(to);
    }

    #[cold]
    #[inline(never)]
    fn observe_dispatch(&mut self, id: ThreadId, processor: usize, reason: &'static str) {
        let Some(mut to) = self.take_observers() else { return };
        self.tell(&mut to, id, None, Decision::Dispatch { processor, reason });
        to.threads.at(id.index()).running_since.get_or_insert(self.now);
        // A dispatch takes the next message, and has no hook of its own for that.
        if let Some(hand) = self.newly_in_hand(&mut to, id) {
            self.tell(&mut to, id, Some(hand), Decision::Take);
        }
        self.put_back(to);
    }

    #[cold]
    #[inline(never)]
    fn observe_finish(&mut self, id: ThreadId, letter: LetterId) {
        // A miss comes first, while the message is still known.
        if self.letters[letter].constraint.deadline().is_some_and(|due| self.now > due) {
            self.observe_other(id, Some(letter), Decision::Miss);
        }
        let Some(mut to) = self.take_observers() else { return };
        self.tell(&mut to, id, Some(letter), Decision::Finish);
        self.forget_letter(&mut to, letter);
        self.put_back(to);
    }

    #[cold]
    #[inline(never)]
    fn observe_pause(&mut self, id: ThreadId) {
        let Some(mut to) = self.take_observers() else { return };
        self.tell(&mut to, id, None, Decision::Pause);
        to.threads.at(id.index()).stop(self.now);
        self.put_back(to);
    }

    #[cold]
    #[inline(never)]
    fn observe_other(&mut self, id: ThreadId, letter: Option<LetterId>, what: Decision) {
        if let (Decision::Enter, Some(scope)) = (what, letter) {
            self.observe_send(id, scope);
        }
        let Some(mut to) = self.take_observers() else { return };
        let is_news = match (what, letter) {
            (Decision::Take, _) => self.newly_in_hand(&mut to, id).is_some(),
            (Decision::Miss, Some(letter)) => {
                !std::mem::replace(&mut to.letters.at(place(letter)).has_missed, true)
            }
            _ => true,
        };
        if is_news {
            self.tell(&mut to, id, letter, what);
        }
        match (what, letter) {
            (Decision::Start, _) => *to.threads.at(id.index()) = RunTime::default(),
            (Decision::Save, Some(letter)) => to.letters.at(place(letter)).is_in_hand = false,
            (
                Decision::Drop(_) | Decision::Skip(_) | Decision::Forward | Decision::Withdraw,
                Some(letter),
            ) => self.forget_letter(&mut to, letter),
            _ => {}
        }
        self.put_back(to);
    }

    /// They are taken out, so that they can look at the scheduler.
    #[inline(always)]
    fn take_observers(&mut self) -> Option<Box<Observers>> {
        self.events.observers.take()
    }

    #[inline(always)]
    fn put_back(&mut self, observers: Box<Observers>) {
        // What it replaces is `None`, and this saves the test.
        std::mem::forget(self.events.observers.replace(observers));
    }

    #[inline(always)]
    fn newly_in_hand(&self, to: &mut Observers, id: ThreadId) -> Option<LetterId> {
        let hand = self.threads[id].hand?;
        (!std::mem::replace(&mut to.letters.at(place(hand)).is_in_hand, true)).then_some(hand)
    }

    /// Where `what` is a constant, this becomes straight code for it alone.
    #[inline(always)]
    fn tell(&mut self, to: &mut Observers, id: ThreadId, letter: Option<LetterId>, what: Decision) {
        if to.is_taping {
            self.tape_decision(to, id, letter, what);
        }
        if to.counts.is_some() {
            self.count(to, id, letter, what);
        }
    }

    #[inline(always)]
    fn forget_letter(&mut self, observers: &mut Observers, letter: LetterId) {
        let notes = observers.letters.at(place(letter));
        (notes.number, notes.since, notes.is_in_hand) = (0, None, false);
        // Closing a span runs the subscriber.
        if let Some(span) = notes.span.take() {
            self.drop_later(span);
        }
    }
}
