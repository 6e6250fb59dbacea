//! What becomes of a letter whose deadline has passed.

use sched_policies::Time;

use super::Scheduler;
use super::events::Decision;
use super::letter::{Letter, LetterId, Stage};
use super::timers::Timer;
use crate::mailbox::{Late, Undelivered};

impl Letter {
    fn may_expire(&self) -> bool {
        !self.is_barrier && self.input.is_some()
    }
}

impl Scheduler {
    /// Sets a timer for the first instant at which the letter is late, if its thread cares.
    pub(super) fn watch_deadline(&mut self, id: LetterId) {
        let letter = &self.letters[id];
        let cares = match self.threads[letter.thread].mailbox.late {
            Late::Keep => false,
            Late::Demote => !letter.is_demoted,
            Late::Expire => letter.may_expire(),
            Late::Terminate => true,
        };
        if cares && let Some(deadline) = letter.constraint.deadline() {
            let late = Time::from_nanos(deadline.as_nanos() + 1);
            self.letters[id].timer = Some(self.set_timer(late, Timer::Late(id)));
        }
    }

    /// Applies the lateness rule at once to a letter that has joined its mailbox late.
    #[inline]
    pub(super) fn act_if_late(&mut self, id: LetterId) {
        let letter = &mut self.letters[id];
        let is_late = letter.constraint.deadline().is_some_and(|due| due < self.now);
        if let Some(timer) = letter.timer.take_if(|_| is_late) {
            self.timers.remove(timer);
            self.become_late(id);
        }
    }

    /// The timer set by [`Scheduler::watch_deadline`] has rung.
    pub(super) fn become_late(&mut self, id: LetterId) {
        let Letter { thread, stage, .. } = self.letters[id];
        match (self.threads[thread].mailbox.late, stage) {
            (Late::Expire | Late::Terminate, Stage::Queued) if self.letters[id].may_expire() => {
                self.discard(id, Undelivered::Expired);
            }
            (Late::Terminate, Stage::InHand) => {
                self.trace(thread, Some(id), Decision::Miss);
                self.terminate(thread);
            }
            (Late::Demote, _) => {
                self.letters[id].is_demoted = true;
                self.rank_again(id);
                self.update_urgency(thread);
            }
            _ => {}
        }
    }
}
