use sched_policies::ThreadId;

use crate::scheduler::Scheduler;
use crate::scheduler::io_waiters::{IoWaiters, PLAIN, Tier};
use crate::scheduler::threads::TcbState;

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
