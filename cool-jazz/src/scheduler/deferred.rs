//! What has to wait until the lock is released.

use std::any::Any;
use std::sync::Arc;
use std::task::Waker;

use cool_jazz_collections::pooled;
use sched_policies::Constraint;

use super::mailbox::UndeliveredHook;
use super::threads::BoxedBody;
use crate::exit_state::ExitState;
use crate::mailbox_rules::Undelivered;

/// How many items of bulk work are done in one hold of the lock.
pub(crate) const PIECE: usize = 64;

/// Something that runs user code, blocks, allocates or frees.
pub(crate) enum Deferred {
    Wake(Waker),
    DropWaker(Waker),
    DropConstraint(Constraint),
    Drop(pooled::Box<dyn Any + Send>),
    /// The body of a thread that nobody will join, with its exit state if it may have failed.
    DropBody(BoxedBody, Option<Arc<ExitState>>),
    /// An `Option<M>` for the hook of its mailbox.
    Undelivered(UndeliveredHook, pooled::Box<dyn Any + Send>, Undelivered),
    /// A thread has ended, and its watchers are to be told.
    NotifyExit(Arc<ExitState>),
    /// A wait cycle, or a fault of a user's policy or queue.
    Report(String),
    /// A thread in the middle of a step is to stop at its next await.
    Stop,
    WakeCollector,
    /// Whoever unlocks takes the lock again for the next piece. It can be preempted in between, and
    /// its own call returns only once the job is done.
    Resume(Job),
}

/// What is left of some bulk work. Anything may have happened since its last piece.
pub(crate) enum Job {
    /// From this slot of the waits on.
    WakeSleeps(usize),
    /// From this slot of the threads on.
    ChangePolicy(usize),
}

pub(crate) type DeferredList = pooled::Vec<Deferred>;
