//! The table of mailboxes: their envelopes, inputs and stores, and every list that those are in.
//!
//! A thread's own [`Mailbox`] lies in its TCB, and [`MailboxMut`] joins that to the table. Each
//! method here costs O(log n) at most. Bulk work is offered an item at a time, for `ops` to pace.

mod envelope;
mod flush;
mod input;
mod order;
mod queue;
mod sender_queue;
mod senders;
mod set_aside;
mod store;
#[cfg(test)]
mod tests;
mod walk;

use std::any::Any;
use std::sync::Arc;

use cool_jazz_collections::{List, Place, RankedQueue, Slab, pooled};
use sched_policies::Time;
use sched_policies::host::Record;

use self::envelope::Chain;
pub(crate) use self::envelope::{Envelope, Freed, Kind, Payload};
pub(crate) use self::flush::{AnyFilter, FlushFilter, FlushLock, FlushMark};
use self::flush::{FlushLog, Flushes};
pub(crate) use self::input::InputConfig;
use self::input::{Input, OtherInputs};
pub use self::order::Ticket;
pub(crate) use self::order::{AnyQueue, DeliveryOrder, Front, QueueFault};
pub(crate) use self::queue::Pushed;
pub(crate) use self::sender_queue::SenderPlace;
pub(crate) use self::senders::WaitingSender;
use self::store::Stores;
pub(crate) use self::store::{AnyStore, Store, TaggedStore};
pub(crate) use self::walk::Walker;
use self::walk::Walks;
use super::ids::{EnvelopeId, InputId, StoreId, TickerId, WaitId, kind};
use crate::exit_state::Exit;
use crate::mailbox_rules::{Late, Undelivered};

/// Takes the message out of the `Option<M>` that it is given.
pub(crate) type UndeliveredHook = Arc<dyn Fn(&mut dyn Any, Undelivered) + Send + Sync>;

#[derive(Default)]
pub(crate) struct MailboxConfig {
    pub(crate) order: Option<DeliveryOrder>,
    pub(crate) late: Late,
    pub(crate) ignores_constraints: bool,
    /// It is that of a pool's worker.
    pub(crate) is_worker: bool,
    pub(crate) on_undelivered: Option<UndeliveredHook>,
}

#[derive(Default)]
pub(crate) struct Mailboxes {
    envelopes: Slab<kind::Envelope, Envelope>,
    inputs: Slab<kind::Input, Input>,
    pub(crate) stores: Stores,
    pub(crate) flush_log: FlushLog,
    /// Orders arrivals, waits and flushes.
    serial: u64,
    opened: u32,
}

/// The part of a mailbox that lies in its thread's TCB.
#[derive(Default)]
pub(crate) struct Mailbox {
    queue: Chain,
    /// No barrier is queued behind this envelope.
    last_barrier: Option<EnvelopeId>,
    store: StoreId,
    main: Option<InputId>,
    /// The end of its log of flushes, once somebody has followed that.
    flush_mark: Option<FlushMark>,
    creation_order: u32,
    state: State,
    ignores_constraints: bool,
    pub(crate) late: Late,
    extras: Option<pooled::Box<Extras>>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    /// That of a task, or of a section that nothing can be sent to.
    #[default]
    Absent,
    Open,
    /// Its tickers and inputs are being closed, and those that are left still deliver.
    Closing,
    Closed,
    Destroyed,
}

/// What most mailboxes never need.
#[derive(Default)]
struct Extras {
    peaks: RankedQueue<(u64, u64), EnvelopeId>,
    order: Option<pooled::Box<DeliveryOrder>>,
    unreleased: Chain,
    /// How many of those will be released, and a time by which all of them will have been.
    releasable: u32,
    last_release: Option<Time>,
    /// All saved envelopes, in which each save queue is a stretch.
    saved: Chain,
    save_queues: pooled::Vec<(&'static str, Chain)>,
    /// A replay has pieces to come, which go behind the barriers that have overtaken all of it.
    is_replaying: bool,
    last_ahead_of_replay: Option<EnvelopeId>,
    /// Its saved envelopes, and those that a pool's workers have saved or passed over.
    set_aside: u32,
    /// The wait of a receive inside a handler.
    receiver: Option<WaitId>,
    /// A receive has looked at envelopes, and is not to be offered them again.
    is_passing: bool,
    last_passed: Option<EnvelopeId>,
    walks: Walks,
    flushes: Flushes,
    other_inputs: Option<pooled::Box<OtherInputs>>,
    tickers: List<TickerId>,
    on_undelivered: Option<UndeliveredHook>,
    is_worker: bool,
    /// A worker has asked its pool for a message, and none has come since.
    has_asked_for_work: bool,
    /// The input of its pool through which a worker's latest message came.
    pool_input: Option<InputId>,
    /// Its thread's, which each input that closes from now on keeps for its senders.
    failure: Option<Arc<Exit>>,
    upstream_failure: Option<Arc<Exit>>,
    /// Something other than a walk or a flush has needed these.
    is_kept: bool,
}

/// One mailbox with the table, and the record in which the policy sees its length.
pub(crate) struct MailboxMut<'a> {
    table: &'a mut Mailboxes,
    mailbox: &'a mut Mailbox,
    record: &'a mut Record,
}

/// What a destroyed mailbox still held, for the caller to give up.
#[must_use]
pub(crate) struct Remains {
    pub(crate) flush_mark: Option<FlushMark>,
    pub(crate) pool_input: Option<InputId>,
    pub(crate) receiver: Option<WaitId>,
    /// Dropping it runs user code.
    pub(crate) rest: Option<pooled::Box<dyn Any + Send>>,
}

impl Mailboxes {
    #[inline(always)]
    pub(crate) fn with<'a>(
        &'a mut self,
        mailbox: &'a mut Mailbox,
        record: &'a mut Record,
    ) -> MailboxMut<'a> {
        MailboxMut { table: self, mailbox, record }
    }

    #[inline(always)]
    pub(crate) fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }
}

impl Mailbox {
    /// Whether its thread has a mailbox: it is no task, and has not ended.
    #[inline]
    pub(crate) fn exists(&self) -> bool {
        !matches!(self.state, State::Absent | State::Destroyed)
    }

    /// Whether it has one that has not begun to close.
    #[inline(always)]
    pub(crate) fn is_open(&self) -> bool {
        self.state == State::Open
    }

    /// Whether no more envelopes can join the queue.
    #[inline]
    pub(crate) fn is_exhausted(&self) -> bool {
        !matches!(self.state, State::Open | State::Closing) && !self.has_unreleased()
    }

    #[inline(always)]
    pub(crate) fn head(&self) -> Option<EnvelopeId> {
        self.queue.first
    }

    /// Whether an arrival concerns nothing but the queue.
    #[inline(always)]
    pub(crate) fn is_plain(&self) -> bool {
        self.extras.is_none()
    }

    #[inline(always)]
    pub(crate) fn store(&self) -> StoreId {
        self.store
    }

    /// Tells which of two mailboxes is the newer.
    pub(crate) fn creation_order(&self) -> u32 {
        self.creation_order
    }

    pub(crate) fn ignores_constraints(&self) -> bool {
        self.ignores_constraints
    }

    /// Whether it delivers by urgency, or by a queue of the user's.
    pub(crate) fn is_ordered(&self) -> bool {
        self.extras.as_ref().is_some_and(|it| it.order.is_some())
    }

    pub(crate) fn is_worker(&self) -> bool {
        self.extras.as_ref().is_some_and(|extras| extras.is_worker)
    }

    pub(crate) fn hook(&self) -> Option<UndeliveredHook> {
        self.extras.as_ref()?.on_undelivered.clone()
    }

    pub(crate) fn first_ticker(&self) -> Option<TickerId> {
        self.extras.as_ref()?.tickers.front()
    }

    pub(crate) fn add_ticker(&mut self, ticker: TickerId) -> Place {
        self.extras().tickers.push_back(ticker)
    }

    pub(crate) fn remove_ticker(&mut self, place: Place) {
        self.extras().tickers.remove(place);
    }

    /// Notes its thread's failure, and gives the one that this replaces.
    #[must_use]
    pub(crate) fn replace_failure(&mut self, failure: Arc<Exit>) -> Option<Arc<Exit>> {
        self.extras().failure.replace(failure)
    }

    pub(crate) fn upstream_failure(&self) -> Option<&Arc<Exit>> {
        self.extras.as_ref()?.upstream_failure.as_ref()
    }

    /// The first such failure stands.
    pub(crate) fn note_upstream_failure(&mut self, failure: &Arc<Exit>) {
        self.extras().upstream_failure.get_or_insert_with(|| failure.clone());
    }

    pub(crate) fn begin_closing(&mut self) {
        if self.state == State::Open {
            self.state = State::Closing;
        }
    }

    /// Its tickers have stopped and its inputs have closed. False if that was known.
    pub(crate) fn finish_closing(&mut self) -> bool {
        let was_closing = self.state == State::Closing;
        if was_closing {
            self.state = State::Closed;
        }
        was_closing
    }

    fn extras(&mut self) -> &mut Extras {
        let extras = self.extras_for_now();
        extras.is_kept = true;
        extras
    }

    /// For a walk or a flush, after which a plain mailbox must be as quick as before.
    fn extras_for_now(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }

    fn drop_idle_extras(&mut self) {
        self.extras.take_if(|it| !it.is_kept && it.walks.is_empty() && it.flushes.is_empty());
    }
}

impl MailboxMut<'_> {
    /// Opens the mailbox of a new thread, and gives its main input.
    pub(crate) fn open(
        &mut self,
        store: StoreId,
        config: MailboxConfig,
        main: InputConfig,
    ) -> InputId {
        self.table.opened = self.table.opened.wrapping_add(1);
        let mailbox = &mut *self.mailbox;
        (mailbox.state, mailbox.creation_order) = (State::Open, self.table.opened);
        (mailbox.store, mailbox.late) = (store, config.late);
        mailbox.ignores_constraints = config.ignores_constraints;
        if config.order.is_some() || config.on_undelivered.is_some() || config.is_worker {
            let extras = mailbox.extras();
            (extras.is_worker, extras.on_undelivered) = (config.is_worker, config.on_undelivered);
            extras.order = config.order.map(pooled::Box::new);
        }
        let main = self.new_input(main);
        self.mailbox.main = Some(main);
        main
    }

    /// Some envelope that is left: a saved one, an unreleased one, or else the head.
    pub(crate) fn any_envelope(&self) -> Option<EnvelopeId> {
        let extras = self.mailbox.extras.as_ref();
        extras.and_then(|it| it.saved.first.or(it.unreleased.last)).or(self.mailbox.head())
    }

    /// Ends a mailbox that is closed and empty, and whose inputs have been detached.
    pub(crate) fn destroy(&mut self) -> Remains {
        self.mailbox.state = State::Destroyed;
        let extras = self.mailbox.extras.take();
        Remains {
            flush_mark: self.mailbox.flush_mark.take(),
            pool_input: extras.as_ref().and_then(|extras| extras.pool_input),
            receiver: extras.as_ref().and_then(|extras| extras.receiver),
            rest: extras.map(pooled::Box::erased),
        }
    }
}
