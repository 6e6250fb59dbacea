//! What has to wait until the lock is released.

use std::any::Any;
use std::sync::Arc;
use std::task::Waker;

use cool_jazz_collections::pooled;
use sched_policies::{Constraint, ThreadId, Urgency};

use super::cycle::Cycle;
use super::ids::InputId;
use super::mailbox::{FlushMark, QueueFault, UndeliveredHook};
pub(crate) use super::piece::PIECE;
use super::threads::BoxedBody;
use super::wait_graph::Worklist;
use super::waits::Sweep;
use crate::exit_state::ExitState;
use crate::mailbox_rules::Undelivered;

/// Something that runs user code, blocks, allocates or frees.
pub(crate) enum Deferred {
    Wake(Waker),
    DropWaker(Waker),
    DropName(Arc<str>),
    DropConstraint(Constraint),
    Drop(pooled::Box<dyn Any + Send>),
    /// The body of a thread that nobody will join, with its exit state if it may have failed.
    DropBody(BoxedBody, Option<Arc<ExitState>>),
    /// An `Option<M>` for the hook of its mailbox.
    Undelivered(UndeliveredHook, pooled::Box<dyn Any + Send>, Undelivered),
    /// A thread has ended, and its watchers are to be told.
    NotifyExit(Arc<ExitState>),
    /// A fault of a user's policy.
    Report(String),
    /// The thread with this name has had its queue given up.
    ReportQueue(Option<Arc<str>>, QueueFault),
    /// The thread with this name is stuck with a full mailbox.
    ReportFull(Option<Arc<str>>),
    ReportCycle(pooled::Box<Cycle>),
    /// The thread of the waiter with this number has been suspended or resumed.
    Suspension(Arc<dyn SuspensionWatcher>, u32),
    /// A thread in the middle of a step is to stop at its next await.
    Stop,
    WakeCollector,
    /// Whoever unlocks takes the lock again for the next piece. It can be preempted in between, and
    /// its own call returns only once the job is done.
    Resume(Job),
}

impl Deferred {
    /// The urgency that this has yet to pass down a chain of waits, if it is such a job.
    pub(crate) fn raises_to(&self) -> Option<Urgency> {
        let Deferred::Resume(Job::Propagate(work)) = self else { return None };
        work.raised()
    }

    pub(super) fn drop(value: impl Send + 'static) -> Deferred {
        Deferred::Drop(pooled::Box::erased(value))
    }
}

/// What is left of some bulk work. Anything may have happened since its last piece.
pub(crate) enum Job {
    /// From this slot of the waits on.
    WakeSleeps(usize),
    /// From this slot of the threads on.
    ChangePolicy(usize),
    /// These two have a reference to their input.
    CloseInput(InputId),
    Grant(InputId),
    CloseMailbox(ThreadId),
    DrainMailbox(ThreadId),
    DestroyMailbox(ThreadId),
    RankMessages(ThreadId),
    ReleaseFlushes(FlushMark),
    CheckFullMailboxes,
    Wake(ThreadId),
    Propagate(pooled::Box<Worklist>),
    Sweep(Sweep),
}

/// A lock, which grants nothing to a waiter while its thread is suspended.
pub(crate) trait SuspensionWatcher: Send + Sync {
    fn on_suspension_change(&self, waiter: u32);
}

pub(crate) type DeferredList = pooled::Vec<Deferred>;
