use std::any::Any;
use std::sync::Arc;
use std::task::Waker;

use sched_policies::Constraint;

use super::{BoxedBody, Scheduler, UndeliveredHook};
use crate::exit_state::ExitState;
use crate::mailbox_rules::Undelivered;

/// Something that runs user code or blocks, and so must wait until the lock is released.
pub(crate) enum Deferred {
    Wake(Waker),
    DropWaker(Waker),
    DropConstraint(Constraint),
    Drop(Box<dyn Send>),
    /// The body of a thread that nobody will join, with its exit state if it may have failed.
    DropBody(BoxedBody, Option<Arc<ExitState>>),
    /// An `Option<M>` for the hook of its mailbox.
    Undelivered(UndeliveredHook, Box<dyn Any + Send>, Undelivered),
    /// A thread has ended, and its watchers are to be told.
    NotifyExit(Arc<ExitState>),
    /// A wait cycle, or a fault of a user's policy or queue.
    Report(String),
    /// A thread in the middle of a step is to stop at its next await.
    Stop,
    WakeCollector,
}

impl Scheduler {
    #[inline]
    pub(crate) fn has_deferred(&self) -> bool {
        !self.deferred.is_empty()
    }

    /// Trades the list for the empty `spare`, so that neither has to allocate.
    pub(crate) fn swap_deferred(&mut self, spare: &mut Vec<Deferred>) {
        std::mem::swap(&mut self.deferred, spare);
    }

    pub(super) fn drop_later(&mut self, value: impl Send + 'static) {
        self.deferred.push(Deferred::Drop(Box::new(value)));
    }
}
