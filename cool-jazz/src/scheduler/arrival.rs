//! How a letter joins its mailbox, and what follows for its thread.

use sched_policies::{Time, Why};

use super::Scheduler;
use super::letter::{Letter, LetterId, Stage};
use super::tcb::State;
use super::timers::Timer;
use crate::mailbox::Late;

impl Scheduler {
    /// Sends a loose letter to its mailbox, now or at its release time.
    #[inline(always)]
    pub(super) fn mail(&mut self, id: LetterId) {
        match self.letters[id].constraint.release() {
            // Behind any timer that is due earlier and has yet to ring, to keep release order.
            Some(at) if at > self.now || self.next_timer() <= at => self.hold_until(id, at),
            _ => self.arrive(id),
        }
    }

    #[inline(never)]
    fn hold_until(&mut self, id: LetterId, at: Time) {
        // Its urgency decides whether the timer may interrupt a handler.
        self.rank(id);
        let timer = self.set_timer(at, Timer::Release(id));
        let letter = &mut self.letters[id];
        (letter.stage, letter.timer) = (Stage::Unreleased, Some(timer));
        let thread = letter.thread;
        self.link_unreleased(thread, id);
    }

    /// Puts a loose letter at the back of its mailbox.
    pub(super) fn arrive(&mut self, id: LetterId) {
        let (serial, letter) = (self.next_serial(), &mut self.letters[id]);
        let tcb = &mut self.threads[letter.thread];
        let urgency = self.policy.rank(&tcb.record, &letter.constraint);
        let prev = letter.append(id, tcb, (urgency, serial));
        let is_lift = self.letters.link_behind(prev, id, urgency);
        self.follow_arrival(id, is_lift);
    }

    /// Does what follows from a letter's being at the back of its mailbox.
    #[inline(never)]
    pub(super) fn follow_arrival(&mut self, id: LetterId, is_lift: bool) {
        let Letter { thread, urgency, prev, may_be_shed, .. } = self.letters[id];
        let tcb = &mut self.threads[thread];
        // With nothing else in hand or queued, the thread's urgency was only its profile's.
        let sets_urgency =
            urgency.outranks(tcb.record.urgency) || (tcb.hand.is_none() && prev.is_none());
        let is_plain = tcb.mailbox.extras.is_none() && tcb.mailbox.late == Late::Keep;
        let changes_urgency = sets_urgency && urgency != tcb.record.urgency;
        let moves_loans = tcb.link.moves_with_arrival(changes_urgency, is_lift || prev.is_none());
        if is_lift || may_be_shed || !is_plain || moves_loans {
            self.arrive_under_rules(id, sets_urgency || moves_loans);
        } else if tcb.state == State::Idle {
            tcb.record.urgency = urgency;
            self.make_ready(thread, Why::Woken);
        } else if sets_urgency {
            self.set_urgency(thread, urgency);
        }
    }

    /// The rest of an arrival, for a letter that is more than the next in a list.
    #[inline(never)]
    fn arrive_under_rules(&mut self, id: LetterId, may_set_urgency: bool) {
        let thread = self.letters[id].thread;
        self.lift_if_needed(id);
        self.add_victim(id);
        self.order_arrival(id);
        self.watch_deadline(id);
        if may_set_urgency {
            self.update_urgency(thread);
        }
        self.announce_mail(thread);
        self.act_if_late(id);
    }
}
