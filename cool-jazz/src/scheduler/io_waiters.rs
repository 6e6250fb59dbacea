//! The threads that wait for descriptors, the most urgent first.
//!
//! The scheduler is not told when such a wait is given up. A wait with the thread's own waker is
//! renewed by each step that still wants it. One with another waker, as in a `FuturesUnordered`,
//! need not be, so that thread counts as an I/O waiter whenever it waits. Erring on that side costs
//! only a kernel thread that is woken in vain.
//!
//! Such a wait can also be handed on, and its new thread does not renew it. So once its maker stops
//! waiting there may be an *unowned* wait, whose urgency is unknown, and polling goes on for that.

use cool_jazz_collections::{IdMap, Place, RankedQueue};
use sched_policies::{ThreadId, Urgency};

use super::resched::Resched;
use super::threads::{Tcb, TcbState};

/// Descriptors are kept in two sets, so that the few of urgent threads can be watched alone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Tier {
    Plain,
    Urgent,
}

/// What the built-in policies give a thread with no priority and no deadline. Under another policy
/// the tiers may be split less well, and everything still works.
const PLAIN: Urgency = Urgency::level(0);

#[derive(Default)]
pub(super) struct IoWaiters {
    /// By tier.
    queues: [RankedQueue<(u64, u64), ThreadId>; 2],
    /// By thread index and tier, for each thread that `is_io_waiter`.
    entries: IdMap<[IoWaitEntry; 2]>,
    may_have_unowned_waits: bool,
}

#[derive(Clone, Copy, Default)]
struct IoWaitEntry {
    place: Option<Place>,
    is_renewed: bool,
    is_permanent: bool,
    /// The urgency at which it has joined a descriptor's queue.
    queued_at: Option<Urgency>,
}

impl IoWaiters {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        !self.may_have_unowned_waits && self.queues.iter().all(RankedQueue::is_empty)
    }

    #[inline]
    pub(super) fn first(&self, tier: Tier) -> Option<ThreadId> {
        self.queues[tier as usize].peek().map(|(_, id)| id)
    }

    /// A thread, in its step, is about to wait for a descriptor. Tells where that belongs.
    pub(super) fn register(
        &mut self,
        tcb: &mut Tcb,
        has_own_waker: bool,
        resched: &mut Resched,
    ) -> Tier {
        let (id, urgency) = (tcb.record.id, tcb.record.urgency);
        let tier = if urgency.outranks(PLAIN) { Tier::Urgent } else { Tier::Plain };
        let entry =
            &mut self.entries.get_or_insert_with(id.index(), Default::default)[tier as usize];
        (tcb.is_io_waiter, entry.is_renewed) = (true, true);
        entry.is_permanent |= !has_own_waker;
        if entry.place.is_none() {
            entry.place = Some(self.queues[tier as usize].insert(urgency.sort_key(), id));
            resched.request();
        }
        tier
    }

    pub(super) fn note_queued(&mut self, tcb: &Tcb) {
        let entries = self.entries.get_mut(tcb.record.id.index()).into_iter().flatten();
        entries.filter(|it| it.is_renewed).for_each(|it| it.queued_at = Some(tcb.record.urgency));
    }

    pub(super) fn clear_unowned_waits_if(&mut self, has_no_descriptor: impl FnOnce() -> bool) {
        self.may_have_unowned_waits = self.may_have_unowned_waits && !has_no_descriptor();
    }

    /// An I/O waiter has left its processor.
    #[inline(never)]
    pub(super) fn end_step(&mut self, tcb: &mut Tcb) {
        let id = tcb.record.id;
        let Some(entries) = self.entries.get_mut(id.index()).filter(|_| !tcb.is_mid_step) else {
            return;
        };
        tcb.is_io_waiter = false;
        for (queue, entry) in self.queues.iter_mut().zip(entries) {
            let has_stopped_waiting = matches!(tcb.state, TcbState::Idle | TcbState::Ended);
            self.may_have_unowned_waits |= entry.is_permanent && has_stopped_waiting;
            entry.is_permanent &= tcb.state != TcbState::Ended;
            let may_wait = std::mem::take(&mut entry.is_renewed) || entry.is_permanent;
            if may_wait && !has_stopped_waiting {
                entry.place.get_or_insert_with(|| queue.insert(tcb.record.urgency.sort_key(), id));
            } else if let Some(place) = entry.place.take() {
                queue.remove(place);
            }
            tcb.is_io_waiter |= entry.place.is_some() || entry.is_permanent;
        }
        if !tcb.is_io_waiter {
            self.entries.remove(id.index());
        }
    }

    /// The urgency of an I/O waiter may have changed. Returns whether it has risen above its place
    /// in a descriptor's queue.
    #[inline(never)]
    #[must_use]
    pub(super) fn rerank(&mut self, tcb: &Tcb) -> bool {
        let mut has_risen = false;
        let entries = self.entries.get_mut(tcb.record.id.index()).into_iter().flatten();
        for (queue, entry) in self.queues.iter_mut().zip(entries) {
            if let Some(place) = &mut entry.place {
                queue.remove(*place);
                *place = queue.insert(tcb.record.urgency.sort_key(), tcb.record.id);
            }
            has_risen |= entry.queued_at.take_if(|it| tcb.record.urgency.outranks(*it)).is_some();
        }
        has_risen
    }
}
