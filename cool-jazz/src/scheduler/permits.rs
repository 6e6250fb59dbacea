//! Who gets the room in a full input: the most urgent sender.
//!
//! When room frees up, it is *granted* to the first waiting sender, which is woken to come and take
//! it. Until it does, a more urgent newcomer may take that room instead. Otherwise all of it could
//! be promised to senders too lax to run, while an urgent one waits at an empty mailbox.
//!
//! A sender is as urgent as its thread or its message, whichever is more, and donates that to the
//! receiver until it is granted room. One whose thread is suspended is granted none.

use std::cmp::Reverse;

use cool_jazz_collections::{Place, RankedQueue};
use sched_policies::{ThreadId, Urgency};

use super::ids::{EdgeId, InputId, WaitId};
use super::wait_graph::WaitRank;

#[derive(Default)]
pub(super) struct SenderQueue {
    pub(super) waiting: RankedQueue<WaitRank, WaitId>,
    pub(super) granted: RankedQueue<Reverse<WaitRank>, WaitId>,
}

impl SenderQueue {
    #[inline]
    pub(super) fn is_anyone_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    #[inline]
    pub(super) fn granted(&self) -> usize {
        self.granted.len()
    }

    pub(super) fn len(&self) -> usize {
        self.waiting.len() + self.granted.len()
    }
}

/// A send that waits for room.
#[derive(Clone, Copy)]
pub(super) struct WaitingSender {
    pub(super) input: InputId,
    pub(super) state: SenderState,
    pub(super) thread: Option<ThreadId>,
    pub(super) serial: u64,
    pub(super) message: Urgency,
    /// The message asks for something, and so donates by an edge of its own.
    pub(super) is_constrained: bool,
    pub(super) boost: Option<EdgeId>,
}

/// Which of its input's queues a sender is in.
#[derive(Clone, Copy)]
pub(super) enum SenderState {
    Waiting(Place),
    Granted(Place),
    Dequeued,
}
