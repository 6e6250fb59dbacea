//! Passes each decision to the observers, and keeps their notes on threads and letters in step.

use sched_policies::ThreadId;

use super::{Observers, RunTime, place};
use crate::scheduler::Scheduler;
use crate::scheduler::events::Decision;
use crate::scheduler::letter::LetterId;

impl Scheduler {
    #[inline(always)]
    pub(in crate::scheduler) fn observe(
        &mut self,
        thread: ThreadId,
        letter: Option<LetterId>,
        what: Decision,
    ) {
        // Taken out, so that the observers can look at the scheduler.
        let Some(mut observers) = self.events.observers.take() else { return };
        let to = &mut *observers;
        match (what, letter) {
            (Decision::Send, Some(letter)) => self.tell_of_send(to, thread, letter),
            (Decision::Enter, Some(scope)) => {
                self.tell_of_send(to, thread, scope);
                self.tell_rare(to, thread, letter, what);
            }
            (Decision::Dispatch { processor, reason }, _) => {
                self.tell(to, thread, None, Decision::Dispatch { processor, reason });
                to.threads.at(thread.index()).running_since.get_or_insert(self.now);
                // A dispatch takes the next message, and has no hook of its own for that.
                self.tell_of_hand(to, thread);
            }
            (Decision::Take, _) => self.tell_of_hand(to, thread),
            (Decision::Ready(why), _) => {
                self.tell(to, thread, None, Decision::Ready(why));
                to.threads.at(thread.index()).stop(self.now);
            }
            (Decision::Pause, _) => {
                self.tell(to, thread, None, Decision::Pause);
                to.threads.at(thread.index()).stop(self.now);
            }
            (Decision::Finish, Some(letter)) => {
                // A miss comes first, while the message is still known.
                if self.letters[letter].constraint.deadline().is_some_and(|due| self.now > due) {
                    self.tell_of_miss(to, thread, letter);
                }
                self.tell(to, thread, Some(letter), Decision::Finish);
                self.forget_letter(to, letter);
            }
            (Decision::Miss, Some(letter)) => self.tell_of_miss(to, thread, letter),
            _ => self.tell_rare(to, thread, letter, what),
        }
        // What it replaces is `None`, and this saves the test.
        std::mem::forget(self.events.observers.replace(observers));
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

    #[inline(never)]
    fn tell_rare(
        &mut self,
        to: &mut Observers,
        id: ThreadId,
        it: Option<LetterId>,
        what: Decision,
    ) {
        self.tell(to, id, it, what);
        match (what, it) {
            (Decision::Start, _) => *to.threads.at(id.index()) = RunTime::default(),
            (Decision::Save, Some(letter)) => to.letters.at(place(letter)).is_in_hand = false,
            (
                Decision::Drop(_) | Decision::Skip(_) | Decision::Forward | Decision::Withdraw,
                Some(letter),
            ) => self.forget_letter(to, letter),
            _ => {}
        }
    }

    #[inline(always)]
    fn tell_of_send(&mut self, to: &mut Observers, id: ThreadId, letter: LetterId) {
        self.forget_letter(to, letter);
        let since = Some(self.letters[letter].constraint.release().unwrap_or(self.now));
        let notes = to.letters.at(place(letter));
        (notes.since, notes.has_missed, notes.span) = (since, false, to.span.take());
        self.tell(to, id, Some(letter), Decision::Send);
        to.sender = None;
    }

    #[inline(always)]
    fn tell_of_hand(&mut self, to: &mut Observers, id: ThreadId) {
        if let Some(hand) = self.threads[id].hand
            && !std::mem::replace(&mut to.letters.at(place(hand)).is_in_hand, true)
        {
            self.tell(to, id, Some(hand), Decision::Take);
        }
    }

    #[cold]
    fn tell_of_miss(&mut self, to: &mut Observers, id: ThreadId, letter: LetterId) {
        if !std::mem::replace(&mut to.letters.at(place(letter)).has_missed, true) {
            self.tell_rare(to, id, Some(letter), Decision::Miss);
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
