//! The threads that wait for descriptors, and whether one of them could preempt a running thread.
//!
//! The scheduler is not told when such a wait is given up. A wait with the thread's own waker is
//! renewed by each step that still wants it. One with another waker, as in a `FuturesUnordered`,
//! need not be, so that thread counts as a listener whenever it waits. Erring on that side costs
//! only a kernel thread that is woken in vain.
//!
//! Such a wait can also be handed on, and its heir does not renew it. So once its maker stops waiting
//! there may be a *stray*, whose urgency is unknown, and polling goes on for that.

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
pub(super) struct Listeners {
    /// By tier, the most urgent first.
    queues: [RankedQueue<(u64, u64), ThreadId>; 2],
    /// By thread index and tier.
    entries: Vec<[Entry; 2]>,
    may_have_strays: bool,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    place: Option<Place>,
    is_renewed: bool,
    is_for_life: bool,
}

impl Scheduler {
    /// `id`, in its step, is about to wait for a descriptor. Tells where that belongs.
    pub(crate) fn listen(&mut self, id: ThreadId, has_own_waker: bool) -> Tier {
        let (tcb, Listeners { queues, entries, .. }) = (&mut self.threads[id], &mut self.listeners);
        let tier = if tcb.record.urgency.outranks(PLAIN) { Tier::Urgent } else { Tier::Plain };
        entries.resize(entries.len().max(id.index() + 1), Default::default());
        let entry = &mut entries[id.index()][tier as usize];
        (tcb.is_listener, entry.is_renewed) = (true, true);
        entry.is_for_life |= !has_own_waker;
        if entry.place.is_none() {
            entry.place = Some(queues[tier as usize].insert(tcb.record.urgency.sort_key(), id));
            self.run_queue.needs_resched = true;
        }
        tier
    }

    #[inline]
    pub(crate) fn has_listeners(&self) -> bool {
        self.listeners.may_have_strays
            || self.listeners.queues.iter().any(|queue| !queue.is_empty())
    }

    pub(crate) fn forget_strays_if(&mut self, has_no_descriptor: impl FnOnce() -> bool) {
        self.listeners.may_have_strays = self.listeners.may_have_strays && !has_no_descriptor();
    }

    /// Whether an event in `tier` could have a running thread preempted.
    #[inline]
    pub(crate) fn could_preempt(&self, tier: Tier) -> bool {
        let first = self.listeners.queues[tier as usize].peek();
        let Some(listener) = first.and_then(|(_, id)| self.threads.get(id)) else { return false };
        self.processors.iter().filter_map(|processor| processor.running).any(|running| {
            running != listener.record.id
                && self.policy.preempts(&listener.record, &self.threads[running].record, self.now)
        })
    }

    /// The listener `id` has left its processor.
    #[inline(never)]
    pub(super) fn review_listener(&mut self, id: ThreadId) {
        let tcb = &mut self.threads[id];
        let Listeners { queues, entries, may_have_strays } = &mut self.listeners;
        if tcb.is_mid_step {
            return;
        }
        tcb.is_listener = false;
        for (queue, entry) in queues.iter_mut().zip(&mut entries[id.index()]) {
            let has_stopped_waiting = matches!(tcb.state, TcbState::Idle | TcbState::Ended);
            *may_have_strays |= entry.is_for_life && has_stopped_waiting;
            entry.is_for_life &= tcb.state != TcbState::Ended;
            let may_wait = std::mem::take(&mut entry.is_renewed) || entry.is_for_life;
            if may_wait && !has_stopped_waiting {
                let key = tcb.record.urgency.sort_key();
                entry.place.get_or_insert_with(|| queue.insert(key, id));
            } else if let Some(place) = entry.place.take() {
                queue.remove(place);
            }
            tcb.is_listener |= entry.place.is_some() || entry.is_for_life;
        }
    }

    /// The urgency of the listener `id` may have changed.
    #[inline(never)]
    pub(super) fn rank_listener_again(&mut self, id: ThreadId) {
        let Listeners { queues, entries, .. } = &mut self.listeners;
        for (queue, entry) in queues.iter_mut().zip(&mut entries[id.index()]) {
            if let Some(place) = &mut entry.place {
                queue.remove(*place);
                *place = queue.insert(self.threads[id].record.urgency.sort_key(), id);
            }
        }
    }
}
