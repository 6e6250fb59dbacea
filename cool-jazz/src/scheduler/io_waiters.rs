//! The threads that wait for descriptors, and whether one of them could preempt a running thread.
//!
//! The scheduler is not told when such a wait is given up. A wait with the thread's own waker is
//! renewed by each step that still wants it. One with another waker, as in a `FuturesUnordered`,
//! need not be, so that thread counts as an I/O waiter whenever it waits. Erring on that side costs
//! only a kernel thread that is woken in vain.
//!
//! Such a wait can also be handed on, and its new thread does not renew it. So once its maker stops
//! waiting there may be an *unowned* wait, whose urgency is unknown, and polling goes on for that.

use cool_jazz_collections::{Place, RankedQueue};
use sched_policies::{ThreadId, Urgency};

/// Descriptors are kept in two sets, so that the few of urgent threads can be watched alone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Tier {
    Plain,
    Urgent,
}

/// What the built-in policies give a thread with no priority and no deadline. Under another policy
/// the tiers may be split less well, and everything still works.
pub(super) const PLAIN: Urgency = Urgency::level(0);

#[derive(Default)]
pub(super) struct IoWaiters {
    /// By tier, the most urgent first.
    pub(super) queues: [RankedQueue<(u64, u64), ThreadId>; 2],
    /// By thread index and tier.
    pub(super) entries: Vec<[IoWaitEntry; 2]>,
    pub(super) may_have_unowned_waits: bool,
}

#[derive(Clone, Copy, Default)]
pub(super) struct IoWaitEntry {
    pub(super) place: Option<Place>,
    pub(super) is_renewed: bool,
    pub(super) is_permanent: bool,
}
