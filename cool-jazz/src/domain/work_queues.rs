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

/// A thread's work items run one after another, as it has only one processor.
#[derive(Default)]
pub(crate) struct WorkQueues {
    by_thread: BTreeMap<ThreadId, VecDeque<WorkItem>>,
    serial: u64,
}

struct WorkItem {
    id: WorkId,
    left: Duration,
    wake: Wake,
}

impl WorkQueues {
    pub(crate) fn add(&mut self, thread: ThreadId, duration: Duration, wake: Wake) -> WorkId {
        self.serial += 1;
        let id = WorkId { thread, serial: self.serial };
        self.by_thread.entry(thread).or_default().push_back(WorkItem { id, left: duration, wake });
        id
    }

    /// Whom the item wakes, unless it is done.
    pub(crate) fn wake_of(&mut self, id: WorkId) -> Option<&mut Wake> {
        let item = self.by_thread.get_mut(&id.thread)?.iter_mut().find(|item| item.id == id);
        item.map(|item| &mut item.wake)
    }

    pub(crate) fn remove(&mut self, id: WorkId) -> Option<Wake> {
        let items = self.by_thread.get_mut(&id.thread)?;
        let item = items.remove(items.iter().position(|item| item.id == id)?)?;
        if items.is_empty() {
            self.by_thread.remove(&id.thread);
        }
        Some(item.wake)
    }

    /// How much is left of the item that `thread` is at.
    pub(crate) fn left(&self, thread: ThreadId) -> Option<Duration> {
        Some(self.by_thread.get(&thread)?.front()?.left)
    }

    /// Lets `thread` compute for `duration`, and tells whom to wake if that ends its item.
    pub(crate) fn run(&mut self, thread: ThreadId, duration: Duration) -> Option<Wake> {
        let item = self.by_thread.get_mut(&thread)?.front_mut()?;
        item.left = item.left.saturating_sub(duration);
        let id = item.left.is_zero().then_some(item.id)?;
        self.remove(id)
    }
}
