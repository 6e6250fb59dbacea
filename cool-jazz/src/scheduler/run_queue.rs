//! How threads become ready, and what their urgency is.

use sched_policies::{Constraint, Pick, ThreadId, Time, Urgency, Why};

use super::Scheduler;
use super::donation::GraphLink;
use super::events::Decision;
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
    period: u32,
    /// How many have been ready since before this watch period began.
    stale: u32,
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
    fn leave(&mut self, tcb: &mut Tcb, state: TcbState) {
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
