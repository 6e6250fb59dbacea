use sched_policies::{ThreadId, Why};

use crate::scheduler::Scheduler;
use crate::scheduler::events::Decision;
use crate::scheduler::home::{EndedBoost, HomeQueue};
use crate::scheduler::ids::ActivationId;
use crate::scheduler::threads::TcbState;
use crate::scheduler::wait_graph::WaitKind;

/// How many awaits an occupant may pass without waiting before the others at its home get a turn.
const AWAITS_PER_TURN: u64 = 64;

impl Scheduler {
    /// Makes `activation_id` the home of a thread that has yet to start.
    pub(super) fn assign_home(&mut self, id: ThreadId, activation_id: ActivationId) {
        self.homes.extend((self.homes.len()..=activation_id.index()).map(|_| HomeQueue::default()));
        let tcb = &mut self.threads[id];
        (tcb.activation_id, tcb.has_home) = (Some(activation_id), true);
    }

    /// Makes the runnable thread `id` the occupant, or else holds it and returns false.
    #[inline(never)]
    pub(super) fn occupy_home(&mut self, id: ThreadId, why: Why) -> bool {
        if let Some(occupant) = self.home_of(id).occupant().filter(|&occupant| occupant != id) {
            let (other, urgency) = (&self.threads[occupant], self.threads[id].record.urgency);
            let is_ahead = urgency.outranks(other.record.urgency)
                || (why == Why::Preempted && urgency == other.record.urgency);
            if !other.record.is_ready || other.is_mid_step || !is_ahead {
                let serial = self.next_serial();
                let may_boost = urgency.outranks(self.threads[occupant].record.urgency);
                self.hold(id, serial);
                if may_boost || self.run_queue.policy().is_proportional() {
                    self.boost_occupant(id);
                }
                return false;
            }
            self.withdraw(occupant);
            self.hold(occupant, 0);
        }
        let ended = self.home_of(id).occupy(id);
        self.end_boost(id, ended);
        true
    }

    /// The thread's step is over, so its home is free for others.
    #[inline(never)]
    pub(super) fn leave_home(&mut self, id: ThreadId) {
        let home = self.home_of(id);
        if home.occupant() == Some(id) {
            let ended = home.vacate();
            if let Some(next) = home.occupant() {
                self.threads[next].held_at = None;
                self.enqueue(next, Why::Woken);
            }
            self.end_boost(id, ended);
        }
    }

    /// The urgency of `id`, which has a home or is held, has changed.
    #[inline(never)]
    pub(super) fn rerank_at_home(&mut self, id: ThreadId) {
        match self.threads[id].held_at {
            Some(_) => self.requeue_held(id),
            None => self.boost_occupant(id),
        }
    }

    pub(super) fn requeue_held(&mut self, id: ThreadId) {
        self.unhold(id);
        self.make_ready(id, Why::Changed);
        if self.threads[id].has_home {
            // Another may be the first now.
            self.boost_occupant(id);
        }
    }

    pub(super) fn unhold(&mut self, id: ThreadId) {
        match self.threads[id].held_at.take() {
            Some(place) if self.threads[id].has_home => self.home_of(id).unhold(place),
            Some(place) => _ = self.starved.remove(place),
            None => {}
        }
    }

    /// Why the occupant `id`, at an await on `p`, should let another thread have its home.
    #[inline(never)]
    pub(super) fn reason_to_leave_home(&mut self, id: ThreadId, p: usize) -> Option<Why> {
        let (first, _) = self.home_of(id).first()?;
        let own = self.threads[id].record.urgency.sort_key();
        let is_turn_over = self.steps(p).is_multiple_of(AWAITS_PER_TURN);
        // An occupant that is as urgent as the first only by a donation is less so.
        let is_outranked = |this: &mut Self| {
            this.home_of(id).donor().is_some() && first < this.own_urgency(id).sort_key()
        };
        (first < own || (first == own && (is_turn_over || is_outranked(self))))
            .then_some(Why::Yielded)
    }

    /// Has the first of the threads held at the home of `id` donate to the occupant, if that matters.
    #[inline]
    fn boost_occupant(&mut self, id: ThreadId) {
        let home = self.home_of(id);
        let (Some(occupant), Some((key, first))) = (home.occupant(), home.first()) else { return };
        let donor = home.donor();
        let matters = key < self.threads[occupant].record.urgency.sort_key()
            || (self.run_queue.policy().is_proportional() && donor.is_none());
        if matters && donor != Some(first) {
            self.change_graph(|this| {
                let link = this.link_threads((first, occupant), WaitKind::Home, None);
                let ended = this.home_of(id).set_boost(first, link);
                this.end_boost(id, ended);
            });
        }
    }

    #[inline]
    fn end_boost(&mut self, id: ThreadId, ended: EndedBoost) {
        if let EndedBoost(Some(link)) = ended {
            self.remove_link(link);
            self.boost_occupant(id);
        }
    }

    #[inline(always)]
    fn hold(&mut self, id: ThreadId, serial: u64) {
        let key = self.threads[id].record.urgency.sort_key();
        let place = self.home_of(id).hold(id, key, serial);
        let tcb = &mut self.threads[id];
        (tcb.state, tcb.held_at) = (TcbState::Held, Some(place));
        self.trace(id, None, Decision::Pause);
    }

    #[inline(always)]
    fn home_of(&mut self, id: ThreadId) -> &mut HomeQueue {
        &mut self.homes[self.threads[id].activation_id.expect("the thread has a home").index()]
    }
}
