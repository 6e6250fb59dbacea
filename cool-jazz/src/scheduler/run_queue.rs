//! How threads become ready, and what their urgency is.

use sched_policies::{Pick, Time, Why};

use super::fast_mode::FastMode;
use super::policy::GuardedPolicy;
use super::processor::ProcessorState;
use super::threads::{Tcb, TcbState};

/// What the scheduler knows about the threads that the policy holds.
#[derive(Default)]
pub(super) struct RunQueue {
    pub(super) count: u32,
    /// Grows whenever a running thread may have become outranked.
    pub(super) changes: u64,
    /// Grows whenever the policy may have changed its mind about leaving a processor idle.
    pub(super) chances: u64,
    /// Something has happened that may change which processors should be woken or interrupted.
    pub(super) needs_resched: bool,
    pub(super) fast_mode: Option<FastMode>,
    /// A more urgent thread may have been passed over for want of a spare.
    pub(super) has_passed_over: bool,
    pub(super) period: u32,
    /// How many have been ready since before this watch period began.
    pub(super) stale: u32,
}

impl RunQueue {
    #[inline]
    pub(super) fn note_change(&mut self) {
        self.changes += 1;
        self.note_chance();
    }

    #[inline]
    pub(super) fn note_chance(&mut self) {
        self.chances += 1;
        (self.needs_resched, self.fast_mode) = (true, None);
    }

    /// Gives a thread to the policy. The caller [notes that](RunQueue::note_arrival).
    #[inline(always)]
    pub(super) fn enter(&mut self, tcb: &mut Tcb, why: Why, policy: &mut GuardedPolicy, now: Time) {
        (tcb.state, tcb.record.is_ready, tcb.ready_since) = (TcbState::Ready, true, self.period);
        self.count += 1;
        policy.enqueue(&tcb.record, why, now);
    }

    #[inline(always)]
    pub(super) fn leave(&mut self, tcb: &mut Tcb, state: TcbState) {
        (tcb.state, tcb.record.is_ready) = (state, false);
        self.count -= 1;
        self.stale -= u32::from(tcb.ready_since != self.period);
    }

    /// Puts the thread that the policy has picked on processor `p`.
    #[inline(always)]
    pub(super) fn assign(
        &mut self,
        (p, processor): (usize, &mut ProcessorState),
        tcb: &mut Tcb,
        pick: Pick,
        now: Time,
    ) {
        self.leave(tcb, TcbState::Running);
        tcb.processor = p as u16;
        let slice_nanos = match std::mem::take(&mut tcb.slice_left) {
            0 => pick.slice_nanos(),
            left => pick.slice_nanos().min(left.into()),
        };
        (processor.running, processor.yield_reason, processor.donor) =
            (Some(pick.thread), None, None);
        (processor.checked_at_change, processor.messages_in_batch) = (self.changes, 0);
        processor.keeps_processor = false;
        (processor.since, processor.is_slice_among_equals) = (now, pick.is_among_equals);
        processor.slice_end = Time::from_nanos(now.as_nanos().saturating_add(slice_nanos));
        let is_foreseen = |fast_mode: FastMode| {
            fast_mode.processor() == p
                && processor.slice_end >= processor.planned
                && (fast_mode.may_wait || self.count == 0)
        };
        if !self.fast_mode.is_some_and(is_foreseen) {
            (self.needs_resched, self.fast_mode) = (true, None);
        }
    }
}
