//! A scope is an envelope without a message, which boosts its thread for as long as it is open and
//! is what the thread's sends inherit from while it is entered.

use sched_policies::{Constraint, ThreadId};

use crate::scheduler::Scheduler;
use crate::scheduler::events::Decision;
use crate::scheduler::ids::{EnvelopeId, LinkId, WaitId};
use crate::scheduler::wait_graph::WaitKind;
use crate::scheduler::waits::{WaitList, WaitReason};

#[derive(Clone, Copy)]
pub(crate) struct OpenScope {
    pub(crate) thread: ThreadId,
    envelope: EnvelopeId,
    link: LinkId,
    wait: WaitId,
}

/// The scope that a thread was in before it entered another.
pub(crate) struct OuterScope(Option<EnvelopeId>);

impl Scheduler {
    /// The fields that `constraint` lacks come from what the running `thread` is at.
    pub(crate) fn open_scope(&mut self, thread: ThreadId, mut constraint: Constraint) -> OpenScope {
        self.inherit(&mut constraint, thread, None);
        let envelope = self.mailboxes.new_current(thread, constraint);
        self.rank(envelope);
        self.trace_envelope(envelope, Decision::Enter);
        let urgency = self.mailboxes[envelope].urgency();
        let link = self.change_graph(|this| this.boost(thread, WaitKind::Scope, urgency));
        let wait = self.waits.begin(None, WaitReason::Scope(envelope, link));
        self.list_wait(wait, thread, WaitList::Scopes);
        OpenScope { thread, envelope, link, wait }
    }

    pub(crate) fn enter_scope(&mut self, scope: OpenScope) -> OuterScope {
        OuterScope(self.threads[scope.thread].scope.replace(scope.envelope))
    }

    pub(crate) fn leave_scope(&mut self, scope: OpenScope, outer: &OuterScope) {
        self.threads[scope.thread].scope = outer.0;
    }

    /// The thread may have ended, unless the scope `is_finished`.
    pub(crate) fn close_scope(&mut self, scope: OpenScope, is_finished: bool) {
        if is_finished {
            self.trace(scope.thread, Some(scope.envelope), Decision::Finish);
        } else if self.is_alive(scope.thread) {
            self.trace_envelope(scope.envelope, Decision::Withdraw);
        }
        self.end_wait(scope.wait);
        self.remove_link(scope.link);
        self.release_envelope(scope.envelope);
    }

    pub(super) fn rank_scopes_again(&mut self, thread: ThreadId) {
        self.sweep_list(thread, WaitList::Scopes, usize::MAX);
    }

    pub(super) fn rank_scope_again(&mut self, wait: WaitId) {
        if let WaitReason::Scope(envelope, link) = self.waits[wait].reason
            && self.is_alive(self.mailboxes[envelope].thread())
        {
            self.rank(envelope);
            self.graph.set_own(self.graph.ends(link).0, Some(self.mailboxes[envelope].urgency()));
        }
    }
}
