//! The simulated computing that threads have asked for and not yet had.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use sched_policies::ThreadId;

use crate::scheduler::Wake;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct WorkId {
    thread: ThreadId,
    serial: u64,
}

/// A thread's work items run one after another, as it has only one processor.
#[derive(Default)]
pub(crate) struct WorkQueues {
    items: BTreeMap<WorkId, WorkItem>,
    serial: u64,
}

struct WorkItem {
    left: Duration,
    wake: Wake,
}

impl WorkQueues {
    pub(crate) fn add(&mut self, thread: ThreadId, duration: Duration, wake: Wake) -> WorkId {
        self.serial += 1;
        let id = WorkId { thread, serial: self.serial };
        self.items.insert(id, WorkItem { left: duration, wake });
        id
    }

    /// Whom the item wakes, unless it is done.
    pub(crate) fn wake_of(&mut self, id: WorkId) -> Option<&mut Wake> {
        self.items.get_mut(&id).map(|item| &mut item.wake)
    }

    pub(crate) fn remove(&mut self, id: WorkId) -> Option<Wake> {
        self.items.remove(&id).map(|item| item.wake)
    }

    /// How much is left of the item that `thread` is at.
    pub(crate) fn left(&self, thread: ThreadId) -> Option<Duration> {
        self.items.range(ids_of(thread)).next().map(|(_, item)| item.left)
    }

    /// Lets `thread` compute for `duration`, and tells whom to wake if that ends its item.
    pub(crate) fn run(&mut self, thread: ThreadId, duration: Duration) -> Option<Wake> {
        let (&id, item) = self.items.range_mut(ids_of(thread)).next()?;
        item.left = item.left.saturating_sub(duration);
        item.left.is_zero().then(|| self.remove(id))?
    }
}

fn ids_of(thread: ThreadId) -> RangeInclusive<WorkId> {
    WorkId { thread, serial: 0 }..=WorkId { thread, serial: u64::MAX }
}
