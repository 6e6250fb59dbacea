use sched_policies::{Constraint, ThreadId, Urgency, Why};

use crate::scheduler::Scheduler;
use crate::scheduler::events::Decision;
use crate::scheduler::threads::{GraphLink, Tcb, TcbState};

impl Scheduler {
    /// A waker of `id` has been called. The id may be stale.
    #[inline(never)]
    pub(crate) fn wake(&mut self, id: ThreadId) {
        let Some(tcb) = self.threads.get_mut(id) else { return };
        if tcb.state == TcbState::Waiting {
            self.make_ready_inline(id, Why::Woken);
        } else {
            // Any step that starts later clears this, and will see what the wake was for.
            (tcb.is_woken, tcb.wakes) = (true, tcb.wakes.wrapping_add(1));
        }
        if let Tcb {
            link: GraphLink::Node(node), state: TcbState::Ready | TcbState::Held, ..
        } = self.threads[id]
        {
            self.put_ahead_of_donees(id, node);
        }
    }

    #[inline]
    pub(crate) fn ready_count(&self) -> u32 {
        self.run_queue.count
    }

    /// A number that grows whenever a thread becomes ready or changes its urgency.
    #[inline]
    pub(crate) fn changes(&self) -> u64 {
        self.run_queue.changes
    }

    /// Whether processors may need waking or interrupting since [`Scheduler::clear_resched`].
    #[inline]
    pub(crate) fn needs_resched(&self) -> bool {
        self.run_queue.needs_resched
    }

    #[inline]
    pub(crate) fn request_resched(&mut self) {
        self.run_queue.needs_resched = true;
    }

    #[inline]
    pub(crate) fn clear_resched(&mut self) {
        self.run_queue.needs_resched = false;
    }

    /// A kernel thread has become a spare.
    pub(crate) fn note_spare(&mut self) {
        if std::mem::take(&mut self.run_queue.has_passed_over) {
            self.run_queue.note_change();
        }
    }

    pub(crate) fn begin_watch_period(&mut self) {
        self.run_queue.period = self.run_queue.period.wrapping_add(1);
        self.run_queue.stale = self.run_queue.count;
    }

    /// Whether a thread has been ready since before the watch period began.
    pub(crate) fn has_stale_threads(&self) -> bool {
        self.run_queue.stale > 0
    }

    #[inline(never)]
    pub(super) fn make_ready(&mut self, id: ThreadId, why: Why) {
        self.make_ready_inline(id, why);
    }

    #[inline(always)]
    fn make_ready_inline(&mut self, id: ThreadId, why: Why) {
        let tcb = &self.threads[id];
        if !(tcb.has_home | tcb.is_suspended) || self.may_enqueue(id, why) {
            self.enqueue(id, why);
        }
    }

    /// Sets the runnable thread `id` aside, and returns false, if the policy is not to see it.
    #[inline(never)]
    fn may_enqueue(&mut self, id: ThreadId, why: Why) -> bool {
        let tcb = &mut self.threads[id];
        if tcb.is_suspended {
            tcb.state = TcbState::Suspended;
            self.trace(id, None, Decision::Pause);
            return false;
        }
        self.occupy_home(id, why)
    }

    #[inline(always)]
    pub(super) fn enqueue(&mut self, id: ThreadId, why: Why) {
        self.run_queue.enter(&mut self.threads[id], why, &mut self.policy, self.now);
        let running = self
            .run_queue
            .fast_mode
            .and_then(|fast_mode| self.processors[fast_mode.processor()].running);
        let threads = (&self.threads[id], running.map(|running| &self.threads[running]));
        self.run_queue.note_arrival(threads, &self.policy, &mut self.processors, self.now);
        self.trace(id, None, Decision::Ready(why));
    }

    /// Takes the ready thread `id` from the policy without running it.
    pub(super) fn withdraw(&mut self, id: ThreadId) {
        self.policy.remove(&self.threads[id].record, self.now);
        self.run_queue.leave(&mut self.threads[id], TcbState::Waiting);
        self.run_queue.note_change();
    }

    /// Derives the effective urgency of `id` afresh.
    #[inline]
    pub(super) fn update_urgency(&mut self, id: ThreadId) {
        self.set_urgency(id, self.own_urgency(id));
    }

    /// The highest urgency among the messages of `id`.
    #[inline]
    pub(super) fn own_urgency(&self, id: ThreadId) -> Urgency {
        let tcb = &self.threads[id];
        match (tcb.current_message, tcb.mailbox.head) {
            (None, None) => self.policy.rank(&tcb.record, &Constraint::NONE),
            (Some(current), None) => self.envelopes[current].urgency,
            (None, Some(head)) => self.most_urgent_queued(tcb, head),
            (Some(current), Some(head)) => {
                let (own, queued) =
                    (self.envelopes[current].urgency, self.most_urgent_queued(tcb, head));
                if queued.outranks(own) { queued } else { own }
            }
        }
    }

    #[inline]
    pub(super) fn set_urgency(&mut self, id: ThreadId, own: Urgency) {
        let tcb = &self.threads[id];
        if tcb.link != GraphLink::None && !self.stays_lazy(id, own) {
            return self.set_linked_urgency(id, own);
        }
        let tcb = &mut self.threads[id];
        if tcb.record.urgency != own {
            tcb.record.urgency = own;
            self.on_urgency_change(id);
        }
    }

    /// Follows up a change in what the policy sees of `id`.
    #[inline]
    pub(super) fn on_urgency_change(&mut self, id: ThreadId) {
        // Nothing is decided by the urgency of an idle thread until it is ready.
        if self.threads[id].state != TcbState::Idle {
            self.run_queue.note_change();
        }
        if self.threads[id].is_io_waiter {
            self.rank_io_waiter_again(id);
        }
        let tcb = &self.threads[id];
        if tcb.record.is_ready {
            self.policy.changed(&tcb.record, self.now);
            self.trace(id, None, Decision::Ready(Why::Changed));
        } else {
            self.trace(id, None, Decision::Rerank);
        }
        if self.threads[id].has_home {
            self.rerank_at_home(id);
        }
    }
}
