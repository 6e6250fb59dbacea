//! Which wait cycles are reported.
//!
//! A cycle need not be a deadlock: a wait on it may time out, or a thread may wait in two futures
//! for a lock that a third of its own holds. So it is reported once it has stood for a while.

use std::task::Poll;
use std::time::Duration;

use cool_jazz_collections::pooled;
use sched_policies::{ThreadId, Time};

use crate::scheduler::Scheduler;
use crate::scheduler::cycle::{Cycle, Member};
use crate::scheduler::deferred::{Deferred, PIECE};
use crate::scheduler::threads::{JoinCheck, TcbState};
use crate::scheduler::timers::TimerKind;
use crate::scheduler::wait_graph::{CycleCheck, CycleEdge, REPORT_AFTER, WaitKind};

/// Between the pieces of a check. Nobody waits for it, so it is not done at anybody's cost.
const PAUSE: Duration = Duration::from_micros(200);

impl Scheduler {
    /// Sets a timer for the check, which a simulation makes by itself.
    pub(super) fn schedule_deadlock_check(&mut self) {
        if !self.is_simulated && !std::mem::replace(&mut self.is_deadlock_check_scheduled, true) {
            self.set_timer(Time::ZERO, TimerKind::Cycles);
        }
    }

    /// Reports the cycles and full mailboxes that have stood long enough by the time last told.
    pub(super) fn on_deadlock_timer(&mut self) {
        let pause = match self.check_cycles(false) {
            Poll::Ready(None) if self.check_full_mailboxes() => Some(REPORT_AFTER),
            Poll::Ready(None) => self.graph.has_unreported_suspects().then_some(REPORT_AFTER),
            _ => Some(PAUSE),
        };
        self.is_deadlock_check_scheduled = pause.is_some();
        pause.inspect(|&pause| _ = self.set_timer(self.now + pause, TimerKind::Cycles));
    }

    /// A piece of the same check, for a simulation. It gives each cycle that nothing can break, or
    /// with `is_last` each cycle however young, and then `None`.
    pub(crate) fn next_deadlock(&mut self, is_last: bool) -> Poll<Option<Cycle>> {
        let next = self.check_cycles(is_last);
        if !is_last && matches!(next, Poll::Ready(None)) {
            self.check_full_mailboxes();
        }
        next
    }

    fn check_cycles(&mut self, is_last: bool) -> Poll<Option<Cycle>> {
        self.change_graph(|this| {
            for _ in 0..4 * PIECE {
                match this.graph.check_cycles(this.now, is_last) {
                    CycleCheck::Working => {}
                    CycleCheck::Found if this.cycle.is_empty() => {}
                    // The last one broke while it was being put together.
                    CycleCheck::Found => {
                        let broken = std::mem::take(&mut this.cycle);
                        this.drop_later(broken);
                    }
                    CycleCheck::Edge(edge) => this.add_to_cycle(edge, is_last),
                    CycleCheck::Closed(edge) => {
                        this.add_to_cycle(edge, is_last);
                        if let Some(deadlock) = this.judge_cycle(edge, is_last) {
                            return Poll::Ready(Some(deadlock));
                        }
                    }
                    CycleCheck::RoundOver => return Poll::Ready(None),
                }
            }
            Poll::Pending
        })
    }

    fn add_to_cycle(&mut self, edge: CycleEdge, is_last: bool) {
        let thread = self.graph.thread(edge.from);
        let member = match (thread, self.graph.lock_name(edge.from)) {
            (Some(id), _) => Member::Thread(self.threads[id].name.clone()),
            (None, Some(name)) => Member::Lock(name.clone()),
            (None, None) => Member::Ended,
        };
        let can_break = !self.cycle.is_stuck() || self.can_break(edge);
        self.cycle.add(member, edge.kind, can_break);
        // The join may have been given up, which the next check will know.
        let is_unchecked = |&id: &ThreadId| {
            let tcb = &self.threads[id];
            tcb.join_check == JoinCheck::Unchecked && tcb.state == TcbState::Waiting
        };
        if let Some(id) =
            thread.filter(|_| edge.kind == WaitKind::Join && !is_last).filter(is_unchecked)
        {
            self.check_joins(id);
            self.cycle.doubt();
        }
    }

    /// Gives the cycle that `first` has closed if it is a simulation's deadlock.
    fn judge_cycle(&mut self, first: CycleEdge, is_last: bool) -> Option<Cycle> {
        let cycle = std::mem::take(&mut self.cycle);
        if is_last || (cycle.is_stuck() && self.is_simulated) {
            return Some(cycle);
        }
        if cycle.is_worth_reporting() && self.graph.mark_reported(first) {
            self.deferred.push(Deferred::ReportCycle(pooled::Box::new(cycle)));
        } else {
            self.drop_later(cycle);
        }
        None
    }

    /// Whether the waiter may go on though the other end of `edge` does not.
    fn can_break(&self, edge: CycleEdge) -> bool {
        let has_other_waits = |id: ThreadId| {
            !matches!(self.threads[id].state, TcbState::Waiting | TcbState::Blocked)
                || !edge.is_only_wait
                || self.may_time_out(id)
        };
        // Permits and replies are often sent on to other threads, of which the graph knows nothing.
        edge.is_from_semaphore
            || (edge.kind == WaitKind::Call
                && edge.wait.is_none_or(|it| self.is_reply_deferred(it)))
            || self.graph.thread(edge.from).is_some_and(has_other_waits)
    }
}
