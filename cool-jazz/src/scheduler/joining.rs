//! Joins, and how their loans end when a wait is given up.
//!
//! A handle outlives a wait on a reference to it, and is not told of the end of that. So a loan
//! lapses with any step of the waiter that does not poll the handle. A step may also poll it and then
//! give up, so one that leaves a loan is followed by another, which finds that out: at once if the loan
//! lends anything, and otherwise when it may begin to matter.

use std::sync::Arc;
use std::task::Poll;

use sched_policies::ThreadId;

use super::graph::WaitKind;
use super::lending::Link;
use super::threads::State;
use super::waits::Wait;
use super::{BoxedBody, Scheduler, Step, WaitId, Wake};

/// What is left of a thread that has ended. It has no body if the runtime was shut down first.
pub(crate) struct Joined {
    pub(crate) body: Option<BoxedBody>,
    pub(crate) name: Option<Arc<str>>,
}

/// Whether a thread has edges for joins, which the end of its step must look at.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Joins {
    None,
    Unchecked,
    /// Its step is only to find out which are still waited for.
    Checking,
    Checked,
}

impl Scheduler {
    #[inline]
    pub(crate) fn poll_join(
        &mut self,
        id: ThreadId,
        joiner: Option<ThreadId>,
        wake: Wake,
    ) -> Poll<Joined> {
        let tcb = &mut self.threads[id];
        if tcb.state == State::Ended {
            let joined = Joined { body: tcb.body.take(), name: tcb.name.take() };
            self.discard_wake(wake);
            self.vacate(id);
            return Poll::Ready(joined);
        }
        let wait = tcb.joiner;
        let wait = self.wait_plainly(wait, wake);
        self.threads[id].joiner = Some(wait);
        match joiner {
            Some(joiner) => self.lend(wait, joiner, id, WaitKind::Join),
            None => self.end_loan(wait),
        }
        self.waits[wait].is_polled = true;
        Poll::Pending
    }

    /// A timer has ended in the step of `id`, which may therefore give its joins up. A combinator with
    /// wakers of its own would not show that. Its joins are woken, and lend again if they are polled.
    #[inline]
    pub(crate) fn recall_joins(&mut self, id: ThreadId) {
        if self.threads[id].joins == Joins::Checking {
            self.threads[id].joins = Joins::Unchecked;
        }
        self.end_joins_if(id, |this, wait| {
            let Wait { wake, loan, .. } = &this.waits[wait];
            let is_recalled = matches!(wake, Some(Wake::Foreign(_)))
                && loan.is_some_and(|loan| this.lends_to(id, loan.to));
            is_recalled.then(|| this.notify(wait)).is_some()
        });
    }

    /// The loans of `id` may matter now.
    pub(super) fn check_joins(&mut self, id: ThreadId) {
        let tcb = &mut self.threads[id];
        if tcb.joins == Joins::Unchecked && tcb.state == State::Waiting {
            tcb.joins = Joins::Checking;
            self.end_joins_if(id, |this, wait| {
                this.waits[wait].is_polled = false;
                false
            });
            self.wake(id);
        }
    }

    /// The step of `id`, which has [`Joins`], is over.
    #[cold]
    pub(super) fn review_joins(&mut self, id: ThreadId, step: Step) {
        let is_waiting = matches!(step, Step::Pending | Step::Computing);
        let (mut is_any_left, mut is_any_lending) = (false, false);
        self.end_joins_if(id, |this, id_of_wait| {
            let wait = &mut this.waits[id_of_wait];
            // A combinator with wakers of its own polls only what has been woken.
            if !matches!(wait.wake, Some(Wake::Thread(_))) {
                return false;
            }
            let stays = std::mem::take(&mut wait.is_polled) && is_waiting;
            let borrower = wait.loan.filter(|_| stays).map(|loan| loan.to);
            is_any_left |= stays;
            is_any_lending |= borrower.is_some_and(|borrower| this.lends_to(id, borrower));
            !stays
        });
        let tcb = &mut self.threads[id];
        let is_checked = tcb.joins == Joins::Checking;
        let may_matter = is_any_lending || (is_any_left && !self.graph.suspects.is_empty());
        let must_check = may_matter && !is_checked && !tcb.is_woken;
        tcb.joins = match (is_any_left, is_checked) {
            (false, _) => Joins::None,
            (true, false) => Joins::Unchecked,
            (true, true) => Joins::Checked,
        };
        if must_check {
            (tcb.joins, tcb.is_woken) = (Joins::Checking, true);
            self.keep_processor(id);
        }
    }

    fn lends_to(&self, id: ThreadId, borrower: ThreadId) -> bool {
        self.policy.is_proportional()
            || self.threads[id].record.urgency.outranks(self.own_urgency(borrower))
    }

    fn end_joins_if(&mut self, id: ThreadId, mut test: impl FnMut(&mut Self, WaitId) -> bool) {
        let waits: Vec<_> = match self.threads[id].link {
            Link::None => return,
            Link::Dormant(wait) => vec![wait],
            Link::Node(node) => {
                let edges = self.graph.nodes[node].outbound.iter();
                edges.filter_map(|&edge| self.graph.edges[edge].wait).collect()
            }
        };
        for wait in waits {
            let loan = self.waits[wait].loan;
            if loan.is_some_and(|it| it.kind == WaitKind::Join && it.from == id) && test(self, wait)
            {
                self.end_loan(wait);
            }
        }
    }
}
