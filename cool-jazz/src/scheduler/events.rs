//! What the scheduler tells of its decisions.

use sched_policies::{ThreadId, Time, Why};

use super::wait_graph::WaitKind;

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
    By(ThreadId),
    Tick {
        period: u64,
        catches_up: bool,
    },
    Futex,
}
