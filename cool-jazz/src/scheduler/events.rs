//! The scheduler's decisions, queued with their own time for whoever emits them.

use std::sync::Arc;

use sched_policies::{ThreadId, Time, Urgency, Why};

use super::ops::observe::Observers;
use super::wait_graph::WaitKind;

/// Decisions beyond this many are counted as lost, so a slow subscriber costs bounded memory.
pub(super) const CAPACITY: usize = 1 << 16;

#[derive(Clone, Copy)]
pub(crate) enum Decision {
    Ready(Why),
    Dispatch {
        processor: usize,
        reason: &'static str,
    },
    Block {
        is_declared: bool,
    },
    /// A wait for another thread has begun. `resource` tells it from the others, and for a lock is
    /// the same for all its waiters and holders.
    Wait {
        on: WaitKind,
        resource: u32,
        holder: Option<ThreadId>,
    },
    WaitEnded {
        on: WaitKind,
        resource: u32,
    },
    /// It holds a lock that is waited for.
    Hold {
        resource: u32,
    },
    /// Its urgency is now that of this thread, or is its own again.
    Inherit {
        from: Option<ThreadId>,
    },
    Finish,
    Miss,
    Drop(&'static str),
    /// Ticks that were passed over.
    Skip(u64),
    // The rest are for the observers, and mean what their namesakes in a trace do.
    Start,
    End,
    Pause,
    Rerank,
    Send,
    Release,
    Take,
    Forward,
    Save,
    Withdraw,
    Enter,
    LetGo {
        resource: u32,
    },
    Alarm {
        due: Time,
    },
    Stall,
    Delay,
}

/// Which kinds of decision anybody listens to.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct EventKinds {
    pub(crate) ready: bool,
    pub(crate) dispatch: bool,
    pub(crate) block: bool,
    pub(crate) wait: bool,
    pub(crate) inherit: bool,
    pub(crate) finish: bool,
    pub(crate) miss: bool,
    pub(crate) drop: bool,
}

pub(crate) struct Event {
    pub(crate) at: Time,
    pub(crate) decision: Decision,
    pub(crate) thread: ThreadId,
    pub(crate) name: Option<Arc<str>>,
    pub(crate) urgency: Urgency,
    pub(crate) deadline: Option<Time>,
    pub(crate) priority: Option<i32>,
    pub(crate) label: Option<Arc<str>>,
}

#[derive(Default)]
pub(super) struct EventQueue {
    /// A subscriber listens, or there are observers.
    pub(super) is_on: bool,
    pub(super) is_listened_to: bool,
    pub(super) observers: Option<Box<Observers>>,
    pub(super) kinds: EventKinds,
    pub(super) queue: Vec<Event>,
    pub(super) lost: u64,
    pub(super) is_collector_waiting: bool,
}

impl EventQueue {
    #[inline]
    pub(super) fn is_on(&self) -> bool {
        self.is_on
    }
}
