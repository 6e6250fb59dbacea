//! The one loop that follows up changes to the wait graph.
//!
//! A change moves urgencies. Those move threads in the run queue, at their homes, at locks and among
//! waiting senders, and that can change the graph again. So every change is made inside
//! [`Scheduler::change_graph`], and the outermost call of that works off all that follows.

use cool_jazz_collections::pooled;
use sched_policies::ThreadId;

use crate::scheduler::Scheduler;
use crate::scheduler::deferred::{Deferred, Job, PIECE};
use crate::scheduler::events::Decision;
use crate::scheduler::ids::WaitId;
use crate::scheduler::threads::GraphLink;
use crate::scheduler::wait_graph::{Change, Inherited, Worklist};
use crate::scheduler::waits::WaitReason;

impl Scheduler {
    /// Nothing follows from what `change` does to the graph until it has returned, so the tables
    /// need not agree before then.
    #[inline]
    pub(super) fn change_graph<R>(&mut self, change: impl FnOnce(&mut Scheduler) -> R) -> R {
        let is_outermost = !std::mem::replace(&mut self.is_changing_graph, true);
        let result = change(self);
        if is_outermost {
            if self.graph.has_work() {
                self.propagate();
            }
            self.is_changing_graph = false;
        }
        result
    }

    pub(super) fn resume_propagation(&mut self, work: pooled::Box<Worklist>) {
        self.change_graph(|this| this.graph.resume(work));
    }

    /// The place of `wait` in its queue may have changed.
    pub(super) fn rerank_wait(&mut self, wait: WaitId) {
        match self.waits[wait].reason {
            WaitReason::Lock(waiter) => self.rerank_at_lock(waiter),
            WaitReason::Send(_) => self.rerank_sender(wait),
            _ => {}
        }
    }

    #[inline(never)]
    fn propagate(&mut self) {
        let mut steps = 0;
        // A step touches at most one thread, and a change has usually touched a few to begin with.
        for _ in 0..2 * PIECE {
            while steps < PIECE && self.graph.spread() {
                steps += 1;
            }
            match self.graph.next_change() {
                Some(Change::Thread(id, inherited)) => self.set_inherited(id, inherited),
                Some(Change::Moved(wait)) => self.rerank_wait(wait),
                Some(Change::OnCycle(id)) if self.is_alive(id) => self.check_joins(id),
                Some(_) => {}
                None => break,
            }
        }
        self.count_items(steps);
        if let Some(work) = self.graph.take_work() {
            self.deferred.push(Deferred::Resume(Job::Propagate(work)));
        }
        if self.graph.take_new_suspect() {
            self.schedule_deadlock_check();
        }
    }

    /// Tells the thread and the policy.
    fn set_inherited(&mut self, id: ThreadId, inherited: Inherited) {
        let Inherited { urgency, lent_weight, donor, has_left } = inherited;
        let tcb = &mut self.threads[id];
        if has_left {
            tcb.link = GraphLink::None;
        }
        let record = &mut tcb.record;
        let has_moved = std::mem::replace(&mut record.urgency, urgency) != urgency;
        let is_reweighed = std::mem::replace(&mut record.lent_weight, lent_weight) != lent_weight;
        if record.replace_donor(donor) != donor || (has_moved && donor.is_some()) {
            // Far down a chain, the name of a donor can outlast it.
            let from = donor.filter(|&donor| self.is_alive(donor));
            self.trace(id, self.threads[id].current_message, Decision::Inherit { from });
        }
        if has_moved {
            self.check_joins(id);
        }
        if has_moved || is_reweighed {
            self.on_urgency_change(id);
        }
        self.note_link();
    }
}
