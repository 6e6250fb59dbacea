//! A scope is an envelope without a message, which boosts its thread for as long as it is open and
//! is what the thread's sends inherit from while it is entered.

use sched_policies::{Constraint, ThreadId};

use crate::scheduler::Scheduler;
use crate::scheduler::events::Decision;
use crate::scheduler::ids::{EdgeId, EnvelopeId};
use crate::scheduler::threads::GraphLink;
use crate::scheduler::wait_graph::NodeKind;

#[derive(Clone, Copy)]
pub(crate) struct OpenScope {
    pub(crate) thread: ThreadId,
    envelope: EnvelopeId,
    edge: EdgeId,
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
        let edge =
            self.boost(thread, NodeKind::Scope(envelope), self.mailboxes[envelope].urgency());
        self.propagate();
        OpenScope { thread, envelope, edge }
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
            self.trace_finish(scope.thread, scope.envelope);
        } else if self.is_alive(scope.thread) {
            self.trace_envelope(scope.envelope, Decision::Withdraw);
        }
        self.remove_edge(scope.edge);
        self.release_envelope(scope.envelope);
    }

    pub(super) fn rank_scopes_again(&mut self, thread: ThreadId) {
        let GraphLink::Node(node) = self.threads[thread].link else { return };
        let mut sources = Vec::new();
        self.graph.nodes[node].inbound.first_where(|_, edge| {
            sources.push(self.graph.edges[edge].from);
            false
        });
        for source in sources {
            if let NodeKind::Scope(envelope) = self.graph.nodes[source].kind {
                self.rank(envelope);
                self.graph.set_own(source, Some(self.mailboxes[envelope].urgency()));
            }
        }
        self.propagate();
    }
}
