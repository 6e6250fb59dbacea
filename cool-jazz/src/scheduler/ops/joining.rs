//! Joins, and how their donations end when a wait is given up.
//!
//! A handle outlives a wait on a reference to it, and is not told of the end of that. So a donation
//! lapses with any step of the waiter that does not poll the handle. A step may also poll it and
//! then give up, so one that leaves a donation is followed by another, which finds that out: at
//! once if the donation raises an urgency, and otherwise when it may begin to matter.

use std::sync::Arc;
use std::task::Poll;

use sched_policies::ThreadId;

use crate::scheduler::Scheduler;
use crate::scheduler::ids::WaitId;
use crate::scheduler::threads::{BoxedBody, GraphLink, JoinCheck, StepOutcome, TcbState};
use crate::scheduler::wait_graph::WaitKind;
use crate::scheduler::waits::{WaitEntry, Wake};

/// What is left of a thread that has ended. It has no body if the runtime was shut down first.
pub(crate) struct Joined {
    pub(crate) body: Option<BoxedBody>,
    pub(crate) name: Option<Arc<str>>,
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
        if tcb.state == TcbState::Ended {
            let joined = Joined { body: tcb.body.take(), name: tcb.name.take() };
            self.discard_wake(wake);
            self.free_thread(id);
            return Poll::Ready(joined);
        }
        let wait = tcb.joiner;
        let wait = self.register_wait(wait, wake);
        self.threads[id].joiner = Some(wait);
        match joiner {
            Some(joiner) => self.donate(wait, joiner, id, WaitKind::Join),
            None => self.end_donation(wait),
        }
        self.waits[wait].is_polled = true;
        Poll::Pending
    }

    /// A timer has ended in the step of `id`, which may therefore give its joins up. A combinator with
    /// wakers of its own would not show that. Its joins are woken, and donate again if they are polled.
    #[inline]
    pub(crate) fn repoll_joins(&mut self, id: ThreadId) {
        if self.threads[id].join_check == JoinCheck::Checking {
            self.threads[id].join_check = JoinCheck::Unchecked;
        }
        self.end_joins_if(id, |this, wait| {
            let WaitEntry { wake, donation, .. } = &this.waits[wait];
            let must_repoll = matches!(wake, Some(Wake::Foreign(_)))
                && donation.is_some_and(|donation| this.donates_to(id, donation.to));
            must_repoll.then(|| this.notify(wait)).is_some()
        });
    }

    /// The donations of `id` may matter now.
    pub(super) fn check_joins(&mut self, id: ThreadId) {
        let tcb = &mut self.threads[id];
        if tcb.join_check == JoinCheck::Unchecked && tcb.state == TcbState::Waiting {
            tcb.join_check = JoinCheck::Checking;
            self.end_joins_if(id, |this, wait| {
                this.waits[wait].is_polled = false;
                false
            });
            self.wake(id);
        }
    }

    /// The step of `id`, which has [`JoinCheck`], is over.
    #[cold]
    pub(super) fn expire_joins(&mut self, id: ThreadId, step: StepOutcome) {
        let is_waiting = matches!(step, StepOutcome::Pending | StepOutcome::Computing);
        let (mut is_any_left, mut is_any_donating) = (false, false);
        self.end_joins_if(id, |this, id_of_wait| {
            let wait = &mut this.waits[id_of_wait];
            // A combinator with wakers of its own polls only what has been woken.
            if !matches!(wait.wake, Some(Wake::Thread(_))) {
                return false;
            }
            let stays = std::mem::take(&mut wait.is_polled) && is_waiting;
            let donee = wait.donation.filter(|_| stays).map(|donation| donation.to);
            is_any_left |= stays;
            is_any_donating |= donee.is_some_and(|donee| this.donates_to(id, donee));
            !stays
        });
        let tcb = &mut self.threads[id];
        let is_checked = tcb.join_check == JoinCheck::Checking;
        let may_matter = is_any_donating || (is_any_left && !self.graph.back_edges.is_empty());
        let must_check = may_matter && !is_checked && !tcb.is_woken;
        tcb.join_check = match (is_any_left, is_checked) {
            (false, _) => JoinCheck::None,
            (true, false) => JoinCheck::Unchecked,
            (true, true) => JoinCheck::Checked,
        };
        if must_check {
            (tcb.join_check, tcb.is_woken) = (JoinCheck::Checking, true);
            self.keep_processor(id);
        }
    }

    fn donates_to(&self, id: ThreadId, donee: ThreadId) -> bool {
        self.run_queue.policy().is_proportional()
            || self.threads[id].record.urgency.outranks(self.own_urgency(donee))
    }

    fn end_joins_if(&mut self, id: ThreadId, mut test: impl FnMut(&mut Self, WaitId) -> bool) {
        let waits: Vec<_> = match self.threads[id].link {
            GraphLink::None => return,
            GraphLink::Lazy(wait) => vec![wait],
            GraphLink::Node(node) => {
                let edges = self.graph.nodes[node].outbound.iter();
                edges.filter_map(|&edge| self.graph.edges[edge].wait).collect()
            }
        };
        for wait in waits {
            let donation = self.waits[wait].donation;
            if donation.is_some_and(|it| it.kind == WaitKind::Join && it.from == id)
                && test(self, wait)
            {
                self.end_donation(wait);
            }
        }
    }
}
