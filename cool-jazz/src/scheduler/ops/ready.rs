//! How threads become ready, and what their urgency is.

use sched_policies::{Constraint, ThreadId, Urgency, Why};

use crate::scheduler::Scheduler;
use crate::scheduler::deferred::{Deferred, Job};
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
            if !matches!(tcb.state, TcbState::Ready | TcbState::Held) {
                return;
            }
        }
        if let Tcb {
            link: GraphLink::Node(node), state: TcbState::Ready | TcbState::Held, ..
        } = self.threads[id]
        {
            self.put_ahead_of_donees(id, node);
        }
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
        self.run_queue.enqueue(&mut self.threads, id, why, self.now);
        self.trace(id, None, Decision::Ready(why));
    }

    /// Takes the ready thread `id` from the policy without running it.
    pub(super) fn withdraw(&mut self, id: ThreadId) {
        self.run_queue.withdraw(&mut self.threads[id], self.now);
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
        match (tcb.current_message, tcb.mailbox.head()) {
            (None, None) => self.run_queue.policy().rank(&tcb.record, &Constraint::NONE),
            (Some(current), None) => self.mailboxes[current].urgency(),
            (None, Some(head)) => self.mailboxes.most_urgent(&tcb.mailbox, head),
            (Some(current), Some(head)) => {
                let (own, queued) = (
                    self.mailboxes[current].urgency(),
                    self.mailboxes.most_urgent(&tcb.mailbox, head),
                );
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
        let tcb = &self.threads[id];
        self.run_queue.rerank(tcb, self.now);
        if tcb.is_io_waiter && self.io_waiters.rerank(tcb) {
            // The wait graph may be in the middle of a change.
            self.deferred.push(Deferred::Resume(Job::Wake(id)));
        }
        let decision =
            if tcb.record.is_ready { Decision::Ready(Why::Changed) } else { Decision::Rerank };
        tcb.timers.inspect(|&owner| self.rerank_timers(id, owner));
        self.trace(id, None, decision);
        if self.threads[id].has_home || self.threads[id].held_at.is_some() {
            self.rerank_at_home(id);
        }
    }
}
