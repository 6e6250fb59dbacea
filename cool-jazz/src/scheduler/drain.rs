//! What an orderly shutdown has cost so far.

use std::sync::Arc;

use cool_jazz_collections::{Array, IdMap};
use sched_policies::{ThreadId, Time};

pub(crate) type CutShort = Array<(ThreadId, Option<Arc<str>>)>;

/// It notes nothing before it has begun.
#[derive(Default)]
pub(super) struct Drain {
    /// Messages whose release is then or later are dropped.
    deadline: Option<Time>,
    /// The threads whose sends have met a closed port.
    refused: IdMap<ThreadId>,
    /// The threads that have lost a message, though they were not terminated.
    cut_short: CutShort,
    is_cut_short: IdMap<ThreadId>,
}

impl Drain {
    pub(super) fn begin(&mut self, deadline: Time) {
        self.deadline = Some(deadline);
    }

    #[inline]
    pub(super) fn deadline(&self) -> Option<Time> {
        self.deadline
    }

    pub(super) fn note_refused(&mut self, sender: ThreadId) {
        if self.deadline.is_some() {
            self.refused.insert(sender.index(), sender);
        }
    }

    pub(super) fn was_refused(&self, id: ThreadId) -> bool {
        self.refused.get(id.index()) == Some(&id)
    }

    pub(super) fn note_cut_short(&mut self, id: ThreadId, name: &Option<Arc<str>>) {
        if self.deadline.is_some() && self.is_cut_short.insert(id.index(), id) != Some(id) {
            self.cut_short.push((id, name.clone()));
        }
    }

    pub(super) fn take_cut_short(&mut self) -> CutShort {
        std::mem::take(&mut self.cut_short)
    }
}
