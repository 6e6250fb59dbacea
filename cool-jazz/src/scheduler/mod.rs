//! The scheduler: a plain state machine behind the runtime's one lock.
//!
//! It is told the time and what has happened, and answers what each processor should do. It makes
//! no system call, reads no clock, and runs no user code but the policy and a mailbox's queue.
//! Whatever would run user code, such as waking a foreign waker or dropping a message, is put on
//! the [`Deferred`] list, which the caller runs after unlocking.
//!
//! The operations are in [`ops`]. Every other module is a table, which owns its state.

mod cycle;
mod deferred;
mod drain;
mod events;
mod failures;
mod full;
mod home;
mod ids;
mod io_waiters;
mod locks;
mod mailbox;
mod observe;
mod ops;
mod piece;
mod resched;
mod run_queue;
mod threads;
mod ticker;
mod timers;
mod wait_graph;
mod waits;

use cool_jazz_collections::{Array, List, RankedQueue};
use sched_policies::{Policy, ThreadId, Time};

pub(crate) use self::deferred::{Deferred, DeferredList, Job, PIECE, SuspensionWatcher};
pub(crate) use self::events::Decision;
pub(crate) use self::failures::PortUse;
pub(crate) use self::full::describe_full_mailbox;
pub(crate) use self::ids::{
    ActivationId, InputId, LockId, LockWaiterId, MAX_GENERATION, MAX_THREADS, Slot, StoreId,
    TickerId, WaitId,
};
pub(crate) use self::io_waiters::Tier;
pub(crate) use self::locks::MAX_HOLDERS;
pub use self::mailbox::Ticket;
pub(crate) use self::mailbox::{
    AnyFilter, AnyQueue, DeliveryOrder, FlushFilter, FlushLock, InputConfig, MailboxConfig, Store,
    TaggedStore, UndeliveredHook,
};
pub(crate) use self::observe::{Event, EventKinds, Retention, Stall, TraceBuffer, WakeWhen};
#[cfg(test)]
pub(crate) use self::ops::audit::Facts;
pub(crate) use self::ops::fast_path::{Dispatch, Switch};
pub(crate) use self::ops::flush::{Batch, Testing};
pub(crate) use self::ops::inputs::CloseWaiter;
pub(crate) use self::ops::joining::Joined;
pub(crate) use self::ops::locks::LockState;
pub(crate) use self::ops::receive::{Loan, Received, Settled, Verdict};
pub(crate) use self::ops::scope::{OpenScope, OuterScope};
pub(crate) use self::ops::send::{
    Committed, Inheritance, Offered, Outgoing, SendMode, SendOptions, Sender, Sent,
};
pub(crate) use self::ops::spawn::{NewThread, Rejection, ThreadAttrs};
pub(crate) use self::ops::starved::Eligible;
pub(crate) use self::threads::{Body, BoxedBody, StepOutcome};
pub use self::ticker::Tick;
pub(crate) use self::ticker::{MakeTick, TickerConfig};
pub(crate) use self::wait_graph::{NO_URGENCY, WaitRank};
pub(crate) use self::waits::{ReplyState, Wake};

pub(crate) struct Scheduler {
    /// The time last told, which may be stale unless [`Scheduler::needs_exact_time`].
    now: Time,
    is_time_exact: bool,
    is_simulated: bool,
    is_shut_down: bool,
    drain: drain::Drain,
    /// Orders the edges of the wait graph that are otherwise equal.
    serial: u64,
    is_preemptive: bool,
    run_queue: run_queue::RunQueue,
    blocked: List<ThreadId>,
    /// Runnable threads that wait for an activation.
    starved: RankedQueue<WaitRank, ThreadId>,
    /// By activation id.
    homes: Array<home::HomeQueue>,
    threads: threads::Threads,
    mailboxes: mailbox::Mailboxes,
    waits: waits::Waits,
    locks: locks::Locks,
    graph: wait_graph::WaitGraph,
    is_changing_graph: bool,
    /// The one that the check for deadlocks is putting together.
    cycle: cycle::Cycle,
    is_deadlock_check_scheduled: bool,
    full_mailboxes: full::FullMailboxes,
    failures: failures::Failures,
    tickers: ticker::Tickers,
    timers: timers::Timers,
    io_waiters: io_waiters::IoWaiters,
    events: observe::Events,
    deferred: DeferredList,
    /// Counts the items that have been ranked, swept or propagated, so that a loop over threads can
    /// tell when their pieces add up to one.
    items_done: usize,
}

impl Scheduler {
    pub(crate) fn new(
        policy: Option<Box<dyn Policy>>,
        processors: usize,
        is_preemptive: bool,
        is_simulated: bool,
    ) -> Scheduler {
        let mut scheduler = Scheduler {
            now: Time::ZERO,
            is_time_exact: false,
            is_simulated,
            is_shut_down: false,
            drain: drain::Drain::default(),
            serial: 0,
            is_preemptive,
            run_queue: run_queue::RunQueue::new(policy, processors, is_simulated),
            blocked: List::new(),
            starved: RankedQueue::default(),
            homes: Array::new(),
            threads: threads::Threads::default(),
            mailboxes: mailbox::Mailboxes::default(),
            waits: waits::Waits::default(),
            locks: locks::Locks::default(),
            graph: wait_graph::WaitGraph::default(),
            is_changing_graph: false,
            cycle: cycle::Cycle::default(),
            is_deadlock_check_scheduled: false,
            full_mailboxes: full::FullMailboxes::default(),
            failures: failures::Failures::default(),
            tickers: ticker::Tickers::default(),
            timers: timers::Timers::default(),
            io_waiters: io_waiters::IoWaiters::default(),
            events: observe::Events::default(),
            deferred: DeferredList::new(),
            items_done: 0,
        };
        scheduler.update_time_exactness();
        scheduler
    }

    /// Whether the time must be told before every call, and not only when timers are pending.
    #[inline]
    pub(crate) fn needs_exact_time(&self) -> bool {
        self.is_time_exact
    }

    /// Tells the time. Timers fire separately, in [`Scheduler::fire_timers`].
    #[inline]
    pub(crate) fn set_time(&mut self, now: Time) {
        self.now = now;
    }

    #[inline]
    pub(crate) fn now(&self) -> Time {
        self.now
    }

    #[inline]
    pub(crate) fn is_shut_down(&self) -> bool {
        self.is_shut_down
    }

    fn update_time_exactness(&mut self) {
        self.leave_fast_mode();
        self.is_time_exact =
            self.is_simulated || self.run_queue.policy().is_timed() || self.events.is_on();
    }

    #[inline]
    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }
}
