use std::sync::Arc;

use sched_policies::{Constraint, Time};

use crate::scheduler::deferred::DeferredList;
use crate::scheduler::ids::{EnvelopeId, NodeId};
use crate::scheduler::mailbox::Mailboxes;
use crate::scheduler::run_queue::RunQueue;
use crate::scheduler::threads::Threads;
use crate::scheduler::wait_graph::WaitGraph;

/// What observers are shown of the scheduler, and where they leave what has to wait for the unlock.
pub(in crate::scheduler) struct View<'a> {
    pub(in crate::scheduler) now: Time,
    pub(in crate::scheduler) threads: &'a Threads,
    pub(in crate::scheduler) mailboxes: &'a Mailboxes,
    pub(in crate::scheduler) run_queue: &'a RunQueue,
    pub(in crate::scheduler) graph: &'a WaitGraph,
    pub(in crate::scheduler) deferred: &'a mut DeferredList,
}

impl<'a> View<'a> {
    #[inline(always)]
    pub(super) fn constraint(&self, envelope: EnvelopeId) -> &'a Constraint {
        &self.mailboxes[envelope].constraint
    }

    /// How long ago its deadline was, if that has passed.
    #[inline(always)]
    pub(super) fn lateness(&self, envelope: EnvelopeId) -> Option<std::time::Duration> {
        self.constraint(envelope).deadline().filter(|&due| due < self.now).map(|due| self.now - due)
    }

    /// The name of the lock that a decision gives as its resource, while that is open.
    pub(super) fn lock_name(&self, resource: u32) -> Option<&'a Arc<str>> {
        self.graph.lock_name(NodeId::numbered(resource)?)
    }
}
