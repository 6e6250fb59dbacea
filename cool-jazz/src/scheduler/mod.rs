//! The scheduler: a plain state machine behind the runtime's one lock.
//!
//! It is told the time and what has happened, and answers what each processor should do. It makes
//! no system call, reads no clock, and runs no user code but the policy and a mailbox's queue.
//! Whatever would run user code, such as waking a foreign waker or dropping a message, is put on
//! the [`Owed`] list, which the caller works off after unlocking.
//!
//! Each file adds the methods for one subject to the one [`Scheduler`].

mod arrival;
#[cfg(test)]
mod audit;
mod calm;
mod check;
mod closing;
mod control;
mod cycles;
mod delivery;
mod dispatch;
mod donation;
mod envelope;
mod events;
mod express;
mod failures;
mod flush;
mod full;
mod home;
mod input;
mod joining;
mod lateness;
mod life;
mod listeners;
mod locks;
mod mailbox;
mod observe;
mod order;
mod owed;
mod permits;
mod policy;
mod pool;
mod preemption;
mod processor;
mod ready;
mod scope;
mod send;
mod shutdown;
mod stopped;
mod store;
mod suspension;
mod threads;
mod ticker;
mod timers;
mod verdict;
mod wait_graph;
mod waits;
mod workers;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use sched_policies::host::RankedQueue;
use sched_policies::{Policy, ThreadId, Time};

#[cfg(test)]
pub(crate) use self::audit::Facts;
pub(crate) use self::closing::CloseWaiter;
pub(crate) use self::delivery::{Candidate, ExaminedPayload};
pub(crate) use self::dispatch::{Among, Step};
pub(crate) use self::envelope::EnvelopeId;
pub(crate) use self::events::{Decision, Event, EventKinds};
pub(crate) use self::express::{Dispatch, Switch};
pub(crate) use self::failures::PortUse;
pub(crate) use self::flush::FlushFilter;
pub(crate) use self::home::Host;
pub(crate) use self::input::{InputConfig, InputId};
pub(crate) use self::joining::Joined;
pub(crate) use self::life::{MAX_GENERATION, MAX_THREADS, MailboxConfig, ThreadAttrs};
pub(crate) use self::listeners::Tier;
pub(crate) use self::mailbox::UndeliveredHook;
pub(crate) use self::observe::{Keeping, Stall, Tape, Until};
pub use self::order::Ticket;
pub(crate) use self::order::{AnyQueue, DeliveryOrder};
pub(crate) use self::owed::Owed;
pub(crate) use self::permits::Acquire;
use self::pool::Pool;
pub(crate) use self::scope::{OpenScope, OuterScope};
pub(crate) use self::send::{Admission, SendOptions};
pub(crate) use self::store::{AnyStore, Slot, Store, StoreId};
pub(crate) use self::threads::{Body, BoxedBody};
pub use self::ticker::Tick;
pub(crate) use self::ticker::{MakeTick, TickerConfig, TickerId};
pub(crate) use self::wait_graph::{EdgeId, NO_URGENCY, NodeId, WaitKind, WaitRank};
pub(crate) use self::waits::{ReplyState, WaitId, Wake};
use crate::fate::Fate;

pub(crate) struct Scheduler {
    /// The time last told, which may be stale unless [`Scheduler::needs_exact_time`].
    now: Time,
    is_time_exact: bool,
    is_simulated: bool,
    is_shut_down: bool,
    /// During a shutdown: messages whose release is then or later are dropped.
    horizon: Option<Time>,
    /// The threads whose sends have met a closed port during a shutdown.
    refused_while_draining: BTreeSet<ThreadId>,
    /// The threads that have lost a message to a shutdown, though they were not terminated.
    cut_short: BTreeMap<ThreadId, Option<Arc<str>>>,
    /// Orders envelopes, timers and waiting senders that are otherwise equal.
    serial: u64,
    mailboxes_created: u32,
    policy: policy::Guarded,
    processors: Vec<processor::Processor>,
    active: usize,
    is_preemptive: bool,
    ready: ready::Ready,
    threads_with_affinity: usize,
    /// A running thread may have been suspended, or barred from its processor.
    may_have_misplaced: bool,
    blocked: Vec<ThreadId>,
    /// By host.
    homes: Vec<home::HomeQueue>,
    threads: threads::Threads,
    envelopes: Pool<envelope::Envelope>,
    inputs: Pool<input::Input>,
    waits: Pool<waits::WaitEntry>,
    graph: wait_graph::WaitGraph,
    is_deadlock_check_scheduled: bool,
    full_mailboxes: BTreeMap<ThreadId, full::FullMailbox>,
    /// Of the threads that have failed, or that somebody may ask about.
    fates: BTreeMap<ThreadId, Arc<Fate>>,
    /// By index, the last thread there that has failed or whose stream has. It outlasts a join.
    failures: BTreeMap<usize, failures::FailureRecord>,
    tickers: Pool<ticker::TickerState>,
    stores: store::Stores,
    timers: RankedQueue<(Time, u64), timers::Timer>,
    listeners: listeners::Listeners,
    news: News,
    events: events::Events,
    owed: Vec<Owed>,
}

/// What has happened that may concern an idle processor.
#[derive(Clone, Copy, Default)]
pub(crate) struct News {
    /// Ready threads should not wait for the hand-off time, as when a timer made them ready.
    pub(crate) is_hurried: bool,
    /// There may be a timer that no processor would notice in time.
    pub(crate) timer_unattended: bool,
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
            horizon: None,
            refused_while_draining: BTreeSet::new(),
            cut_short: BTreeMap::new(),
            serial: 0,
            mailboxes_created: 0,
            policy: policy::Guarded::new(policy),
            processors: Vec::new(),
            active: 0,
            is_preemptive,
            ready: ready::Ready::default(),
            threads_with_affinity: 0,
            may_have_misplaced: false,
            blocked: Vec::new(),
            homes: Vec::new(),
            threads: threads::Threads::default(),
            envelopes: Pool::default(),
            inputs: Pool::default(),
            waits: Pool::default(),
            graph: wait_graph::WaitGraph::default(),
            is_deadlock_check_scheduled: false,
            full_mailboxes: BTreeMap::new(),
            fates: BTreeMap::new(),
            failures: BTreeMap::new(),
            tickers: Pool::default(),
            stores: store::Stores::default(),
            timers: RankedQueue::default(),
            listeners: listeners::Listeners::default(),
            news: News::default(),
            events: events::Events::default(),
            owed: Vec::new(),
        };
        scheduler.set_processors(processors);
        scheduler.review_time_needs();
        scheduler
    }

    /// Whether the time must be told before every call, and not only when timers are pending.
    #[inline]
    pub(crate) fn needs_exact_time(&self) -> bool {
        self.is_time_exact
    }

    /// Tells the time. Timers ring separately, in [`Scheduler::ring_timers`].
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

    #[inline]
    pub(crate) fn has_affinities(&self) -> bool {
        self.threads_with_affinity > 0
    }

    #[inline]
    pub(crate) fn take_news(&mut self) -> News {
        std::mem::take(&mut self.news)
    }

    pub(crate) fn hurry(&mut self) {
        self.news.is_hurried = true;
        self.ready.needs_review = true;
    }

    pub(crate) fn is_hurried(&self) -> bool {
        self.news.is_hurried
    }

    fn review_time_needs(&mut self) {
        self.end_calm();
        self.is_time_exact = self.is_simulated || self.policy.is_timed() || self.events.is_on();
    }

    #[inline]
    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }
}
