use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use cool_jazz_collections::pooled;
use sched_policies::{ThreadId, Urgency};

use super::Histogram;
use super::format::Resource;

/// One thread or task in [`Stats`](crate::trace::Stats).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ThreadStats {
    /// It tells threads of the same name apart.
    pub id: ThreadId,
    /// A task may have none.
    pub name: Option<Arc<str>>,
    /// What it is doing.
    pub state: ThreadState,
    /// Its effective urgency.
    pub urgency: Urgency,
    /// How many messages wait in its mailbox, not counting saved and delayed ones.
    pub queued: usize,
    /// The room in all of its inputs together. A task has none. An input without a limit, such as
    /// that of a pool's worker, counts as `i32::MAX`.
    pub capacity: usize,
    /// It is `None` without [`Builder::stats`](crate::Builder::stats).
    pub activity: Option<Activity>,
    pub(crate) waits: pooled::Vec<WaitFor>,
}

/// A wait for another thread.
#[derive(Clone, Debug)]
pub(crate) struct WaitFor {
    pub(crate) on: Resource,
    pub(crate) holder: Option<ThreadId>,
    pub(crate) name: Option<Arc<str>>,
}

/// What a thread is doing. It displays as its name in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ThreadState {
    /// It has been prepared, and not yet spawned.
    Unstarted,
    /// It is between messages, and has none.
    Idle,
    /// It is at an await.
    Waiting,
    /// It wants a processor.
    Ready,
    /// It has a processor.
    Running,
    /// It waits in the kernel.
    Blocked,
    /// It has work, and is not to be run.
    Suspended,
}

/// Counters, none of which ever falls.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Activity {
    /// Time on a processor, less what its kernel thread spent off the CPU. That is known only once
    /// the handler next awaits, and only for stretches of 100 µs or more.
    pub cpu_time: Duration,
    /// Messages finished or forwarded. A task counts as one when it ends.
    pub handled: u64,
    /// Those of the handled that finished after their deadline.
    pub missed: u64,
    /// Messages that were dropped or expired, and ticks that were skipped.
    pub dropped: u64,
    /// From each message's sending, or its release if it has one, to the start of its handling.
    pub wait: Histogram,
    /// From the same instant to the end of its handling.
    pub response: Histogram,
}

impl ThreadState {
    pub(crate) fn word(self) -> &'static str {
        match self {
            ThreadState::Unstarted => "unstarted",
            ThreadState::Idle => "idle",
            ThreadState::Waiting => "waiting",
            ThreadState::Ready => "ready",
            ThreadState::Running => "running",
            ThreadState::Blocked => "blocked",
            ThreadState::Suspended => "suspended",
        }
    }
}

impl fmt::Display for ThreadState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.word())
    }
}
