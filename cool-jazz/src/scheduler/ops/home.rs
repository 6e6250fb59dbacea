use sched_policies::{ThreadId, Why};

use crate::scheduler::Scheduler;
use crate::scheduler::events::Decision;
use crate::scheduler::home::{AWAITS_PER_TURN, HomeQueue};
use crate::scheduler::ids::ActivationId;
use crate::scheduler::threads::TcbState;
use crate::scheduler::wait_graph::WaitKind;

impl Scheduler {
    /// Makes `activation_id` the home of a thread that has yet to start.
    pub(super) fn assign_home(&mut self, id: ThreadId, activation_id: ActivationId) {
        self.homes.resize_with(self.homes.len().max(activation_id.index() + 1), HomeQueue::default);
        let tcb = &mut self.threads[id];
        (tcb.activation_id, tcb.has_home) = (Some(activation_id), true);
    }

    /// Makes the runnable thread `id` the occupant, or else holds it and returns false.
    #[inline(never)]
    pub(super) fn occupy_home(&mut self, id: ThreadId, why: Why) -> bool {
        if let Some(occupant) = self.home_of(id).occupant.filter(|&occupant| occupant != id) {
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
            self.home_of(id).occupant = Some(id);
            self.end_boosts(id);
        }
        self.home_of(id).occupant = Some(id);
        true
    }

    /// The thread's step is over, so its home is free for others.
    #[inline(never)]
    pub(super) fn leave_home(&mut self, id: ThreadId) {
        let home = self.home_of(id);
        if home.occupant == Some(id) {
            home.occupant = home.held.pop();
            let has_boosts = !home.boosts.is_empty();
            if let Some(next) = home.occupant {
                self.threads[next].held_at = None;
                self.enqueue(next, Why::Woken);
            }
            if has_boosts {
                self.end_boosts(id);
            }
        }
    }

    /// The urgency of `id`, which has a home, has changed.
    #[inline(never)]
    pub(super) fn rerank_at_home(&mut self, id: ThreadId) {
        match self.threads[id].held_at {
            Some(_) => self.requeue_at_home(id),
            None => self.boost_occupant(id),
        }
    }

    pub(super) fn requeue_at_home(&mut self, id: ThreadId) {
        self.unhold(id);
        self.make_ready(id, Why::Changed);
    }

    pub(super) fn unhold(&mut self, id: ThreadId) {
        if let Some(place) = self.threads[id].held_at.take() {
            self.home_of(id).held.remove(place);
        }
    }

    /// Why the occupant `id`, at an await on `p`, should let another thread have its home.
    #[inline(never)]
    pub(super) fn reason_to_leave_home(&mut self, id: ThreadId, p: usize) -> Option<Why> {
        let ((first, _), _) = self.home_of(id).held.peek()?;
        let own = self.threads[id].record.urgency.sort_key();
        let is_turn_over = self.steps(p).is_multiple_of(AWAITS_PER_TURN);
        // An occupant that is as urgent as the first only by a donation is less so.
        let is_outranked = |this: &mut Self| {
            !this.home_of(id).boosts.is_empty() && first < this.own_urgency(id).sort_key()
        };
        (first < own || (first == own && (is_turn_over || is_outranked(self))))
            .then_some(Why::Yielded)
    }

    /// Has the first of the threads held at the home of `id` donate to the occupant, if that matters.
    #[inline]
    fn boost_occupant(&mut self, id: ThreadId) {
        let home = self.home_of(id);
        let (Some(occupant), Some(((key, _), first))) = (home.occupant, home.held.peek()) else {
            return;
        };
        let matters = key < self.threads[occupant].record.urgency.sort_key()
            || (self.run_queue.policy().is_proportional() && self.home_of(id).boosts.is_empty());
        if matters && self.home_of(id).boosts.iter().all(|&(donor, _)| donor != first) {
            let edge = self.link_threads(first, occupant, WaitKind::Home);
            self.home_of(id).boosts.push((first, edge));
            self.propagate();
        }
    }

    /// The home of `id` has a new occupant, or none.
    #[inline]
    fn end_boosts(&mut self, id: ThreadId) {
        if !self.home_of(id).boosts.is_empty() {
            let boosts = std::mem::take(&mut self.home_of(id).boosts);
            boosts.into_iter().for_each(|(_, edge)| self.remove_edge(edge));
            self.boost_occupant(id);
        }
    }

    #[inline(always)]
    fn hold(&mut self, id: ThreadId, serial: u64) {
        let rank = (self.threads[id].record.urgency.sort_key(), serial);
        let place = self.home_of(id).held.insert(rank, id);
        let tcb = &mut self.threads[id];
        (tcb.state, tcb.held_at) = (TcbState::Held, Some(place));
        self.trace(id, None, Decision::Pause);
    }

    #[inline(always)]
    fn home_of(&mut self, id: ThreadId) -> &mut HomeQueue {
        &mut self.homes[self.threads[id].activation_id.expect("the thread has a home").index()]
    }
}
