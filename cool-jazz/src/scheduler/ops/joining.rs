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
use crate::scheduler::deferred::PIECE;
use crate::scheduler::ids::{WaitId, WaitListsId};
use crate::scheduler::threads::{BoxedBody, GraphLink, JoinCheck, StepOutcome, TcbState};
use crate::scheduler::wait_graph::{MAX_DONEES, WaitKind};
use crate::scheduler::waits::{Sweep, WaitEntry, WaitList, Wake};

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
        self.waits.delist(wait);
        match joiner {
            Some(joiner) => self.donate(wait, joiner, id, WaitKind::Join),
            None => self.end_donation(wait),
        }
        if let Some(joiner) = joiner.filter(|_| self.waits[wait].link().is_some()) {
            self.list_join(wait, joiner, false);
        }
        Poll::Pending
    }

    /// `wait`, a join with a link, counts as polled in the present step of `joiner`.
    #[inline(never)]
    pub(super) fn list_join(&mut self, wait: WaitId, joiner: ThreadId, is_new: bool) {
        let is_direct = matches!(self.waits[wait].wake, Some(Wake::Thread(_)));
        let list = if is_direct { WaitList::DirectJoins } else { WaitList::IndirectJoins };
        self.list_wait(wait, joiner, list);
        let check = &mut self.threads[joiner].join_check;
        if is_direct && (is_new || *check == JoinCheck::None) {
            *check = JoinCheck::Unchecked;
        }
    }

    /// A timer has ended in the step of `id`, which may therefore give its joins up. A combinator with
    /// wakers of its own would not show that. Its joins are woken, and donate again if they are polled.
    #[inline]
    pub(crate) fn repoll_joins(&mut self, id: ThreadId) {
        let tcb = &mut self.threads[id];
        if tcb.join_check == JoinCheck::Checking {
            tcb.join_check = JoinCheck::Unchecked;
        }
        if let GraphLink::Node(node) = tcb.link {
            // Joins that raise nobody need not all be looked at.
            let is_donating =
                self.run_queue.policy().is_proportional() || self.graph.has_heirs(node);
            self.sweep_list(
                id,
                WaitList::IndirectJoins,
                if is_donating { usize::MAX } else { PIECE },
            );
        }
    }

    /// Waking them all would cost as much at each timer. So the rest lapse, and are woken as others end.
    pub(super) fn repoll_join(&mut self, wait: WaitId, sweep: &Sweep) {
        if sweep.visited > MAX_DONEES && self.is_alive(sweep.thread) {
            self.list_wait(wait, sweep.thread, WaitList::LapsedJoins);
            self.end_donation(wait);
        } else if self.is_donating(&self.waits[wait]) {
            self.notify(wait);
            self.expire_join(wait);
        }
    }

    /// An indirect join of the thread with `lists` has ended. Two take its place, since one may end
    /// before it is polled.
    pub(super) fn wake_lapsed_joins(&mut self, lists: WaitListsId) {
        for _ in 0..2 {
            let Some(wait) = self.waits.first(lists, WaitList::LapsedJoins) else { return };
            self.waits.delist(wait);
            self.notify(wait);
        }
    }

    /// The donations of `id` may matter now.
    pub(super) fn check_joins(&mut self, id: ThreadId) {
        let tcb = &mut self.threads[id];
        if tcb.join_check == JoinCheck::Unchecked && tcb.state == TcbState::Waiting {
            tcb.join_check = JoinCheck::Checking;
            tcb.waits.inspect(|&lists| self.waits.forget_polls(lists));
            self.wake(id);
        }
    }

    /// The step of `id`, which has [`JoinCheck`], is over.
    #[cold]
    pub(super) fn expire_joins(&mut self, id: ThreadId, step: StepOutcome) {
        let lists = self.threads[id].waits.expect("it has had a join in a list");
        self.waits.end_step(lists, matches!(step, StepOutcome::Pending | StepOutcome::Computing));
        self.sweep_list(id, WaitList::DirectJoins, usize::MAX);
        let left = || self.waits.polled_joins(lists).enumerate();
        let is_any_left = left().next().is_some();
        let may_matter = (is_any_left && self.graph.may_have_cycles())
            || left().any(|(index, wait)| index == PIECE || self.is_donating(wait));
        let tcb = &mut self.threads[id];
        let is_checked = tcb.join_check == JoinCheck::Checking;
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

    pub(super) fn expire_join(&mut self, wait: WaitId) {
        self.waits.delist(wait);
        self.end_donation(wait);
    }

    fn is_donating(&self, wait: &WaitEntry) -> bool {
        let Some(donation) = wait.donation.filter(|it| self.is_alive(it.from)) else {
            return false;
        };
        self.run_queue.policy().is_proportional()
            || self.threads[donation.from].record.urgency.outranks(self.own_urgency(donation.to))
    }
}
