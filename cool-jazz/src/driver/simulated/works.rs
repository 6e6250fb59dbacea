//! The simulated computing that threads have asked for and not yet had.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use sched_policies::ThreadId;

use crate::scheduler::Wake;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct WorkId {
    thread: ThreadId,
    serial: u64,
}

/// A thread's pieces of work run one after another, as it has only one processor.
#[derive(Default)]
pub(crate) struct Works {
    by_thread: BTreeMap<ThreadId, VecDeque<Piece>>,
    serial: u64,
}

struct Piece {
    id: WorkId,
    left: Duration,
    wake: Wake,
}

impl Works {
    pub(crate) fn add(&mut self, thread: ThreadId, duration: Duration, wake: Wake) -> WorkId {
        self.serial += 1;
        let id = WorkId { thread, serial: self.serial };
        self.by_thread.entry(thread).or_default().push_back(Piece { id, left: duration, wake });
        id
    }

    /// Whom the piece wakes, unless it is done.
    pub(crate) fn wake_of(&mut self, id: WorkId) -> Option<&mut Wake> {
        let piece = self.by_thread.get_mut(&id.thread)?.iter_mut().find(|piece| piece.id == id);
        piece.map(|piece| &mut piece.wake)
    }

    pub(crate) fn remove(&mut self, id: WorkId) -> Option<Wake> {
        let pieces = self.by_thread.get_mut(&id.thread)?;
        let piece = pieces.remove(pieces.iter().position(|piece| piece.id == id)?)?;
        if pieces.is_empty() {
            self.by_thread.remove(&id.thread);
        }
        Some(piece.wake)
    }

    /// How much is left of the piece that `thread` is at.
    pub(super) fn left(&self, thread: ThreadId) -> Option<Duration> {
        Some(self.by_thread.get(&thread)?.front()?.left)
    }

    /// Lets `thread` compute for `duration`, and tells whom to wake if that ends its piece.
    pub(super) fn run(&mut self, thread: ThreadId, duration: Duration) -> Option<Wake> {
        let piece = self.by_thread.get_mut(&thread)?.front_mut()?;
        piece.left = piece.left.saturating_sub(duration);
        let id = piece.left.is_zero().then_some(piece.id)?;
        self.remove(id)
    }
}
