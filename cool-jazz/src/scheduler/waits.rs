//! A wait is the scheduler's record of a pending future: whom to wake, and for what.

use std::task::Waker;

use cool_jazz_collections::Place;
use sched_policies::ThreadId;

use super::ids::{EdgeId, EnvelopeId, Slot, StoreId, WaitId};
use super::mailbox::WaitingSender;
use super::wait_graph::WaitKind;

/// Whom to wake. A thread of this runtime is woken under the lock, with no waker involved.
pub(crate) enum Wake {
    Thread(ThreadId),
    Foreign(Waker),
}

pub(crate) struct WaitEntry {
    /// Taken when it is used.
    pub(super) wake: Option<Wake>,
    pub(super) reason: WaitReason,
    pub(super) donation: Option<Donation>,
    pub(super) links: Option<WaitLinks>,
    /// For a join: its handle has been polled since the end of the waiter's last step.
    pub(super) is_polled: bool,
}

pub(super) enum WaitReason {
    /// A join or a receive. The thread waited for holds the id.
    Plain,
    /// A sleep: its timer until that fires, and the thread that it is part of, if any.
    Timer(Option<Place>, Option<ThreadId>),
    Send(WaitingSender),
    /// A call, with its request once that is posted. The caller and the reply both hold the id, and
    /// the last to let go frees it.
    Reply(ReplyState, Option<EnvelopeId>),
}

#[derive(Clone, Copy)]
pub(crate) enum ReplyState {
    Pending,
    Sent(StoreId, Slot),
    /// The reply was dropped.
    Dropped,
    /// The caller has gone.
    Abandoned,
}

impl WaitEntry {
    #[inline]
    pub(super) fn new(wake: Option<Wake>, reason: WaitReason) -> WaitEntry {
        WaitEntry { wake, reason, donation: None, links: None, is_polled: false }
    }

    pub(super) fn sleeper(&self) -> Option<ThreadId> {
        match self.reason {
            WaitReason::Timer(_, sleeper) => sleeper,
            _ => None,
        }
    }
}

/// A wait's part in the wait graph.
#[derive(Clone, Copy)]
pub(super) struct Donation {
    pub(super) from: ThreadId,
    pub(super) to: ThreadId,
    pub(super) kind: WaitKind,
    /// `None` while it is lazy.
    pub(super) edge: Option<EdgeId>,
}

/// A wait's place in the list of its thread.
#[derive(Clone, Copy)]
pub(super) struct WaitLinks {
    pub(super) thread: ThreadId,
    pub(super) prev: Option<WaitId>,
    pub(super) next: Option<WaitId>,
}
