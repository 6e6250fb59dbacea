//! The table of threads. A spawned future is a thread whose mailbox has no input.

use std::any::Any;
use std::ops::{Index, IndexMut};
use std::pin::Pin;
use std::sync::Arc;
use std::task::Waker;

use cool_jazz_collections::{Id, IdMap, Place, Slab};
use sched_policies::host::{self, Record};
use sched_policies::{Profile, ThreadId};

use super::ids::{
    ActivationId, EnvelopeId, MAX_GENERATION, MAX_THREADS, NodeId, Slot, WaitId, WaitListsId,
};
use super::mailbox::Mailbox;
use super::mailbox::TaggedStore;
use super::timers::OwnerId;
use crate::exit_state::{Cause, ExitState};

/// A thread's code and state. The scheduler keeps it between steps, and never runs it.
pub(crate) trait Body: Send {
    /// Moves the next message out of its store. This runs under the lock, and runs no user code.
    fn accept(self: Pin<&mut Self>, store: &mut TaggedStore, slot: Slot);

    /// Has its steps from now on end the thread. This runs under the lock, and runs no user code.
    fn terminate(self: Pin<&mut Self>);

    /// Runs until the thread next waits.
    fn step(self: Pin<&mut Self>, waker: &Waker) -> StepOutcome;

    /// Moves the outcome, if there is one, into an `Option<Result<T, Failure>>`.
    fn take_outcome(self: Pin<&mut Self>, outcome: &mut dyn Any);

    /// How the thread has ended, unless it has finished its work.
    fn failure(&self) -> Option<Cause>;

    /// Drops the outcome, if there is one, and tells `exit_state` if that is a failure.
    fn abandon(self: Pin<&mut Self>, exit_state: Option<&Arc<ExitState>>);
}

pub(crate) type BoxedBody = Pin<Box<dyn Body>>;

/// ```text
/// Unstarted -> Ready <-> Running -> Ended -> Vacant
///                ^          |
///                +- Idle <--+    between messages; a message or the mailbox's end wakes it
///                +- Waiting +    at an await; a waker wakes it
///                +- Blocked +    in the kernel, in the middle of a step
///                +- Held <--+    runnable, but another thread has its home, or activations are short
///                +- Suspended +  runnable, but not to be run
/// ```
/// A thread that is preempted in the middle of a step is `Ready`. Shutting down moves any thread
/// that is not in the middle of a step to `Ended`.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(super) enum TcbState {
    Unstarted,
    Idle,
    Waiting,
    Ready,
    Running,
    Blocked,
    Held,
    Suspended,
    Ended,
    Vacant,
}

pub(super) struct Tcb {
    pub(super) record: Record,
    pub(super) state: TcbState,
    /// A waker was called during the present step.
    pub(super) is_woken: bool,
    /// Counts the wakes that have found it runnable, and wraps.
    pub(super) wakes: u16,
    /// Its next step starts a new message, which the dispatch hands it.
    pub(super) is_between_messages: bool,
    pub(super) has_join_handle: bool,
    has_exit_state: bool,
    pub(super) is_told_to_stop: bool,
    /// How many stretches it is in that are unsafe to terminate.
    pub(super) protections: u32,
    pub(super) is_suspended: bool,
    /// A kernel thread has its body, whether or not it still has a processor.
    pub(super) is_mid_step: bool,
    /// The runtime has asked this step to end, and the processor that it has now was not told.
    pub(super) is_yield_forced: bool,
    pub(super) is_preemptible: bool,
    /// It may be waiting for a descriptor.
    pub(super) is_io_waiter: bool,
    /// `activation_id` is for life, and not only until a stopped step has ended.
    pub(super) has_home: bool,
    pub(super) activation_id: Option<ActivationId>,
    /// Its place among the threads that are `Blocked`.
    pub(super) blocked_at: Option<Place>,
    pub(super) held_at: Option<Place>,
    /// Where it runs, while it is `Running`.
    pub(super) processor: u16,
    /// The nanoseconds of its slice that a preemption left unused, or 0.
    pub(super) slice_left: u32,
    /// The watch period in which it became ready.
    pub(super) ready_since: u32,
    /// The envelope of the message that it is handling, which the manual calls the message in hand.
    pub(super) current_message: Option<EnvelopeId>,
    /// The scope whose future it is polling.
    pub(super) scope: Option<EnvelopeId>,
    pub(super) link: GraphLink,
    pub(super) joiner: Option<WaitId>,
    pub(super) join_check: JoinCheck,
    pub(super) waits: Option<WaitListsId>,
    /// From its first timer on.
    pub(super) timers: Option<OwnerId>,
    pub(super) body: Option<BoxedBody>,
    pub(super) mailbox: Mailbox,
    pub(super) name: Option<Arc<str>>,
}

impl Tcb {
    #[inline]
    fn new(id: ThreadId, name: Option<Arc<str>>, profile: Profile) -> Tcb {
        Tcb {
            record: Record::new(id, profile),
            state: TcbState::Unstarted,
            is_woken: false,
            wakes: 0,
            is_between_messages: false,
            has_join_handle: true,
            has_exit_state: false,
            is_told_to_stop: false,
            protections: 0,
            is_suspended: false,
            is_mid_step: false,
            is_yield_forced: false,
            is_preemptible: true,
            is_io_waiter: false,
            has_home: false,
            activation_id: None,
            blocked_at: None,
            held_at: None,
            processor: 0,
            slice_left: 0,
            ready_since: 0,
            current_message: None,
            scope: None,
            link: GraphLink::None,
            joiner: None,
            join_check: JoinCheck::None,
            waits: None,
            timers: None,
            body: None,
            mailbox: Mailbox::default(),
            name,
        }
    }

    #[inline(always)]
    fn is(&self, id: ThreadId) -> bool {
        self.record.id == id && !matches!(self.state, TcbState::Vacant)
    }

    /// Takes its body out, for a kernel thread to run.
    #[inline]
    pub(super) fn begin_step(&mut self) -> BoxedBody {
        (self.is_woken, self.is_mid_step, self.is_yield_forced) = (false, true, false);
        let mut body = self.body.take().expect("a thread between steps has its body");
        if self.must_stop() {
            body.as_mut().terminate();
        }
        body
    }

    #[inline]
    pub(super) fn must_stop(&self) -> bool {
        self.is_told_to_stop && self.protections == 0
    }

    /// The envelope whose constraint it is working under.
    #[inline]
    pub(super) fn active_envelope(&self) -> Option<EnvelopeId> {
        self.scope.or(self.current_message)
    }
}

#[derive(Default)]
pub(super) struct Threads {
    tcbs: Slab<Tcb, Tcb>,
    /// Of those that `has_exit_state`.
    exit_states: IdMap<Arc<ExitState>>,
    /// Above that of any thread whose page may have been given back, so that its id stays stale.
    fresh_generation: u32,
}

impl Threads {
    #[inline]
    pub(super) fn insert(&mut self, name: Option<Arc<str>>, profile: Profile) -> ThreadId {
        let fresh = || Tcb::new(ThreadId::new(0, self.fresh_generation), None, Profile::DEFAULT);
        let slot = self.tcbs.reuse(fresh);
        let tcb = &mut self.tcbs[slot];
        let generation = tcb.record.id.generation() + u32::from(tcb.state == TcbState::Vacant);
        let id = ThreadId::new(slot.index() as u32, generation & MAX_GENERATION);
        *tcb = Tcb::new(id, name, profile);
        id
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.tcbs.len() >= MAX_THREADS
    }

    /// The caller has taken its name, its body and its custom data. It gives its exit state.
    #[inline]
    pub(super) fn release(&mut self, id: ThreadId) -> Option<Arc<ExitState>> {
        let tcb = &mut self[id];
        tcb.state = TcbState::Vacant;
        let exit_state = tcb.has_exit_state.then(|| self.exit_states.remove(id.index()));
        self.tcbs.release(Id::numbered(id.index() as u32 + 1).expect("it is not zero"));
        // Generations wrap, so the nearer half counts as ahead.
        let ahead = id.generation().wrapping_sub(self.fresh_generation) & MAX_GENERATION;
        if self.tcbs.is_paged(id.index()) && ahead <= MAX_GENERATION / 2 {
            self.fresh_generation = (id.generation() + 1) & MAX_GENERATION;
        }
        exit_state.flatten()
    }

    /// Where its end is recorded, if it has failed or somebody may ask. The id may be stale.
    #[inline]
    pub(super) fn exit_state(&self, id: ThreadId) -> Option<&Arc<ExitState>> {
        self.get(id).filter(|tcb| tcb.has_exit_state)?;
        self.exit_states.get(id.index())
    }

    pub(super) fn set_exit_state(&mut self, id: ThreadId, exit_state: Arc<ExitState>) {
        self[id].has_exit_state = true;
        self.exit_states.insert(id.index(), exit_state);
    }

    /// The thread, unless `id` is stale or invented.
    #[inline]
    pub(super) fn get(&self, id: ThreadId) -> Option<&Tcb> {
        self.tcbs.at(id.index()).filter(|tcb| tcb.record.id == id)
    }

    #[inline(always)]
    pub(super) fn get_mut(&mut self, id: ThreadId) -> Option<&mut Tcb> {
        self.tcbs.at_mut(id.index()).filter(|tcb| tcb.record.id == id)
    }

    /// `None` if the two are the same.
    #[inline(always)]
    pub(super) fn pair(&mut self, a: ThreadId, b: ThreadId) -> Option<[&mut Tcb; 2]> {
        self.tcbs.pair_at(a.index(), b.index())
    }

    /// Whether `id` may run on `p`. An affinity counts while one of its processors is `active`.
    pub(super) fn suits(&self, id: ThreadId, p: usize, active: usize) -> bool {
        self.get(id).is_some_and(|tcb| host::offer(p, active, None).allows(tcb.record.affinity))
    }

    /// No slot has this index or a higher one.
    pub(super) fn end(&self) -> usize {
        self.tcbs.end()
    }

    pub(super) fn living_at(&self, slot: usize) -> Option<ThreadId> {
        let is_living = |tcb: &&Tcb| !matches!(tcb.state, TcbState::Ended | TcbState::Vacant);
        self.tcbs.at(slot).filter(is_living).map(|tcb| tcb.record.id)
    }

    #[cfg(test)]
    pub(super) fn living(&self) -> impl Iterator<Item = &Tcb> {
        (0..self.end()).filter_map(|slot| self.living_at(slot)).map(|id| &self[id])
    }
}

const STALE: &str = "an id that may be stale is looked up by `get`";

impl Index<ThreadId> for Threads {
    type Output = Tcb;

    #[inline(always)]
    #[cfg_attr(debug_assertions, track_caller)]
    fn index(&self, id: ThreadId) -> &Tcb {
        let tcb = self.tcbs.live(id.index());
        debug_assert!(tcb.is(id), "{STALE}");
        tcb
    }
}

impl IndexMut<ThreadId> for Threads {
    #[inline(always)]
    #[cfg_attr(debug_assertions, track_caller)]
    fn index_mut(&mut self, id: ThreadId) -> &mut Tcb {
        let tcb = self.tcbs.live_mut(id.index());
        debug_assert!(tcb.is(id), "{STALE}");
        tcb
    }
}

/// How a thread's step ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum StepOutcome {
    /// It is at an await.
    Pending,
    /// It wants its next message.
    Handled,
    /// It keeps the processor for simulated work.
    Computing,
    Exited,
}

/// A thread's part in the wait graph.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum GraphLink {
    None,
    Lazy(WaitId),
    Node(NodeId),
}

impl GraphLink {
    /// Whether a new envelope can change what is donated. A node also keeps its thread's own
    /// urgency, which only the first envelope of a mailbox or a peak can raise.
    #[inline(always)]
    pub(super) fn is_affected_by_arrival(
        self,
        changes_urgency: bool,
        is_first_or_peak: bool,
    ) -> bool {
        match self {
            GraphLink::None => false,
            GraphLink::Lazy(_) => changes_urgency,
            GraphLink::Node(_) => is_first_or_peak,
        }
    }
}

/// Whether a thread has links for joins, which the end of its step must look at.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum JoinCheck {
    None,
    Unchecked,
    /// Its step is only to find out which are still waited for.
    Checking,
    Checked,
}
