//! The threads that wait for descriptors, and whether one of them could preempt a running thread.
//!
//! The scheduler is not told when such a wait is given up. A wait with the thread's own waker is
//! renewed by each step that still wants it. One with another waker, as in a `FuturesUnordered`,
//! need not be, so that thread counts as an I/O waiter whenever it waits. Erring on that side costs
//! only a kernel thread that is woken in vain.
//!
//! Such a wait can also be handed on, and its new thread does not renew it. So once its maker stops
//! waiting there may be an *unowned* wait, whose urgency is unknown, and polling goes on for that.

use sched_policies::host::{Place, RankedQueue};
use sched_policies::{ThreadId, Urgency};

use super::Scheduler;
use super::threads::TcbState;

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
    /// By tier, the most urgent first.
    queues: [RankedQueue<(u64, u64), ThreadId>; 2],
    /// By thread index and tier.
    entries: Vec<[IoWaitEntry; 2]>,
    may_have_unowned_waits: bool,
}

#[derive(Clone, Copy, Default)]
struct IoWaitEntry {
    place: Option<Place>,
    is_renewed: bool,
    is_permanent: bool,
}

impl Scheduler {
    /// `id`, in its step, is about to wait for a descriptor. Tells where that belongs.
    pub(crate) fn register_io_wait(&mut self, id: ThreadId, has_own_waker: bool) -> Tier {
        let (tcb, IoWaiters { queues, entries, .. }) =
            (&mut self.threads[id], &mut self.io_waiters);
        let tier = if tcb.record.urgency.outranks(PLAIN) { Tier::Urgent } else { Tier::Plain };
        entries.resize(entries.len().max(id.index() + 1), Default::default());
        let entry = &mut entries[id.index()][tier as usize];
        (tcb.is_io_waiter, entry.is_renewed) = (true, true);
        entry.is_permanent |= !has_own_waker;
        if entry.place.is_none() {
            entry.place = Some(queues[tier as usize].insert(tcb.record.urgency.sort_key(), id));
            self.run_queue.needs_resched = true;
        }
        tier
    }

    #[inline]
    pub(crate) fn has_io_waiters(&self) -> bool {
        self.io_waiters.may_have_unowned_waits
            || self.io_waiters.queues.iter().any(|queue| !queue.is_empty())
    }

    pub(crate) fn clear_unowned_waits_if(&mut self, has_no_descriptor: impl FnOnce() -> bool) {
        self.io_waiters.may_have_unowned_waits =
            self.io_waiters.may_have_unowned_waits && !has_no_descriptor();
    }

    /// Whether an event in `tier` could have a running thread preempted.
    #[inline]
    pub(crate) fn could_preempt(&self, tier: Tier) -> bool {
        let first = self.io_waiters.queues[tier as usize].peek();
        let Some(io_waiter) = first.and_then(|(_, id)| self.threads.get(id)) else { return false };
        self.processors.iter().filter_map(|processor| processor.running).any(|running| {
            running != io_waiter.record.id
                && self.policy.preempts(&io_waiter.record, &self.threads[running].record, self.now)
        })
    }

    /// The I/O waiter `id` has left its processor.
    #[inline(never)]
    pub(super) fn update_io_waiter(&mut self, id: ThreadId) {
        let tcb = &mut self.threads[id];
        let IoWaiters { queues, entries, may_have_unowned_waits } = &mut self.io_waiters;
        if tcb.is_mid_step {
            return;
        }
        tcb.is_io_waiter = false;
        for (queue, entry) in queues.iter_mut().zip(&mut entries[id.index()]) {
            let has_stopped_waiting = matches!(tcb.state, TcbState::Idle | TcbState::Ended);
            *may_have_unowned_waits |= entry.is_permanent && has_stopped_waiting;
            entry.is_permanent &= tcb.state != TcbState::Ended;
            let may_wait = std::mem::take(&mut entry.is_renewed) || entry.is_permanent;
            if may_wait && !has_stopped_waiting {
                let key = tcb.record.urgency.sort_key();
                entry.place.get_or_insert_with(|| queue.insert(key, id));
            } else if let Some(place) = entry.place.take() {
                queue.remove(place);
            }
            tcb.is_io_waiter |= entry.place.is_some() || entry.is_permanent;
        }
    }

    /// The urgency of the I/O waiter `id` may have changed.
    #[inline(never)]
    pub(super) fn rank_io_waiter_again(&mut self, id: ThreadId) {
        let IoWaiters { queues, entries, .. } = &mut self.io_waiters;
        for (queue, entry) in queues.iter_mut().zip(&mut entries[id.index()]) {
            if let Some(place) = &mut entry.place {
                queue.remove(*place);
                *place = queue.insert(self.threads[id].record.urgency.sort_key(), id);
            }
        }
    }
}
