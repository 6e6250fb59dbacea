//! Threads that live on one kernel thread.
//!
//! A home runs one step at a time, so the policy is shown only one of its threads at a time, the
//! *tenant*. The others are held here, most urgent first, and lend the tenant their urgency.

use std::num::NonZeroU32;

use sched_policies::host::RankedQueue;
use sched_policies::{ThreadId, Why};

use super::Scheduler;
use super::graph::{EdgeId, WaitKind};
use super::threads::State;

/// How many awaits a tenant may pass without waiting before the others at its home get a turn.
const AWAITS_A_TURN: u64 = 64;

/// A kernel thread of the driver's. The scheduler only remembers which.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Host(NonZeroU32);

impl Host {
    pub(crate) fn new(index: usize) -> Host {
        Host(NonZeroU32::MIN.saturating_add(index as u32))
    }

    #[inline]
    pub(crate) fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

#[derive(Default)]
pub(super) struct Home {
    tenant: Option<ThreadId>,
    held: RankedQueue<((u64, u64), u64), ThreadId>,
    /// An edge to the tenant from each that has been first of the held and had something to lend.
    lifts: Vec<(ThreadId, EdgeId)>,
}

impl Scheduler {
    /// Makes `host` the home of a thread that has yet to start.
    pub(super) fn settle(&mut self, id: ThreadId, host: Host) {
        self.homes.resize_with(self.homes.len().max(host.index() + 1), Home::default);
        let tcb = &mut self.threads[id];
        (tcb.host, tcb.has_home) = (Some(host), true);
    }

    /// Makes the runnable thread `id` the tenant, or else holds it and returns false.
    #[inline(never)]
    pub(super) fn claim_home(&mut self, id: ThreadId, why: Why) -> bool {
        if let Some(tenant) = self.home_of(id).tenant.filter(|&tenant| tenant != id) {
            let (other, urgency) = (&self.threads[tenant], self.threads[id].record.urgency);
            let is_ahead = urgency.outranks(other.record.urgency)
                || (why == Why::Preempted && urgency == other.record.urgency);
            if !other.record.is_ready || other.is_mid_step || !is_ahead {
                let turn = self.next_serial();
                let may_lift = urgency.outranks(self.threads[tenant].record.urgency);
                self.hold(id, turn);
                if may_lift || self.policy.is_proportional() {
                    self.lift_tenant(id);
                }
                return false;
            }
            self.withdraw(tenant);
            self.hold(tenant, 0);
            self.home_of(id).tenant = Some(id);
            self.end_lifts(id);
        }
        self.home_of(id).tenant = Some(id);
        true
    }

    /// The thread's step is over, so its home is free for others.
    #[inline(never)]
    pub(super) fn leave_home(&mut self, id: ThreadId) {
        let home = self.home_of(id);
        if home.tenant == Some(id) {
            home.tenant = home.held.pop();
            let has_lifts = !home.lifts.is_empty();
            if let Some(next) = home.tenant {
                self.threads[next].held_at = None;
                self.enqueue(next, Why::Woken);
            }
            if has_lifts {
                self.end_lifts(id);
            }
        }
    }

    /// The urgency of `id`, which has a home, has changed.
    #[inline(never)]
    pub(super) fn review_home(&mut self, id: ThreadId) {
        match self.threads[id].held_at {
            Some(_) => self.move_at_home(id),
            None => self.lift_tenant(id),
        }
    }

    pub(super) fn move_at_home(&mut self, id: ThreadId) {
        self.unhold(id);
        self.make_ready(id, Why::Changed);
    }

    pub(super) fn unhold(&mut self, id: ThreadId) {
        if let Some(place) = self.threads[id].held_at.take() {
            self.home_of(id).held.remove(place);
        }
    }

    /// Why the tenant `id`, at an await on `p`, should let another thread have its home.
    #[inline(never)]
    pub(super) fn reason_to_leave_home(&mut self, id: ThreadId, p: usize) -> Option<Why> {
        let ((first, _), _) = self.home_of(id).held.peek()?;
        let own = self.threads[id].record.urgency.sort_key();
        let is_turn_over = self.processors[p].steps.is_multiple_of(AWAITS_A_TURN);
        // A tenant that is as urgent as the first only by its loan is less so.
        let is_outranked = |this: &mut Self| {
            !this.home_of(id).lifts.is_empty() && first < this.own_urgency(id).sort_key()
        };
        (first < own || (first == own && (is_turn_over || is_outranked(self))))
            .then_some(Why::Yielded)
    }

    /// Has the first of the threads held at the home of `id` lend to the tenant, if that matters.
    #[inline]
    fn lift_tenant(&mut self, id: ThreadId) {
        let home = self.home_of(id);
        let (Some(tenant), Some(((key, _), first))) = (home.tenant, home.held.peek()) else {
            return;
        };
        let matters = key < self.threads[tenant].record.urgency.sort_key()
            || (self.policy.is_proportional() && self.home_of(id).lifts.is_empty());
        if matters && self.home_of(id).lifts.iter().all(|&(lender, _)| lender != first) {
            let edge = self.link_threads(first, tenant, WaitKind::Home);
            self.home_of(id).lifts.push((first, edge));
            self.publish();
        }
    }

    /// The home of `id` has a new tenant, or none.
    #[inline]
    fn end_lifts(&mut self, id: ThreadId) {
        if !self.home_of(id).lifts.is_empty() {
            let lifts = std::mem::take(&mut self.home_of(id).lifts);
            lifts.into_iter().for_each(|(_, edge)| self.cut(edge));
            self.lift_tenant(id);
        }
    }

    #[inline(always)]
    fn hold(&mut self, id: ThreadId, turn: u64) {
        let rank = (self.threads[id].record.urgency.sort_key(), turn);
        let place = self.home_of(id).held.insert(rank, id);
        let tcb = &mut self.threads[id];
        (tcb.state, tcb.held_at) = (State::Held, Some(place));
        self.trace(id, None, super::Decision::Pause);
    }

    #[inline(always)]
    fn home_of(&mut self, id: ThreadId) -> &mut Home {
        &mut self.homes[self.threads[id].host.expect("the thread has a home").index()]
    }
}
