//! What a standby or a signal handler must find without the lock.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use sched_policies::Time;

use super::advance::Advance;
use super::deadline::{ArmedDeadline, Deadline};
use super::pending_effects::PendingEffects;
use super::state::{ActivationState, AtomicActivationState};
use crate::scheduler::ActivationId;

/// In real time, where sets of processors are bit masks.
pub(crate) const MAX_PROCESSORS: usize = 64;

pub(crate) struct ActivationTable {
    /// By id: first those that run any thread, and then the homes.
    activations: Box<[OnceLock<Arc<ActivationEntry>>]>,
    pub(super) max_activations: usize,
    pub(super) max_blocked: usize,
    /// Work has been held back because so many were blocked.
    pub(crate) has_blocked_most: AtomicBool,
    /// The standbys are among them.
    pub(super) spare_count: AtomicUsize,
    /// The activations that have started or are starting, without the homes.
    pub(crate) activation_count: AtomicUsize,
    /// The system has refused the last kernel thread, so no more may come.
    pub(crate) is_start_refused: AtomicBool,
    /// The kernel may not run a standby as soon as it wakes, so owners are signalled when they are due.
    pub(crate) signals_owners: AtomicBool,
    processors: Box<[PerProcessor]>,
    /// How many of those are in use.
    pub(crate) processor_count: AtomicUsize,
    pub(crate) counts: DriverCounters,
}

/// One activation's part in passing processors about.
#[repr(align(128))]
pub(crate) struct ActivationEntry {
    pub(crate) id: ActivationId,
    /// It runs only the threads that live there.
    pub(crate) is_home: bool,
    pub(crate) state: AtomicActivationState,
    pub(crate) armed: ArmedDeadline,
    /// It waits for them before user code, and before a declared call.
    pub(crate) pending_effects: PendingEffects,
    /// For how many nanoseconds at most it may run on the loan that it has been given.
    pub(crate) loan_limit: AtomicU32,
    /// Without them it can neither be a standby nor be stopped.
    pub(crate) has_timers: AtomicBool,
    pub(crate) is_preemption_off: AtomicBool,
    /// It is to stop as soon as it turns preemption on again.
    pub(crate) is_wanted: AtomicBool,
}

/// What the scheduler has published for one processor.
#[repr(align(64))]
pub(crate) struct PerProcessor {
    /// When its standby is to take it, if it is still in the same step.
    pub(super) due: Deadline,
    /// When its standby is to look at its owner, and end its loans.
    pub(super) check_at: Deadline,
    pub(crate) advance: Advance,
    pub(super) owner: AtomicUsize,
    pub(super) standby: AtomicUsize,
    /// Where its owner was last seen.
    pub(crate) cpu: AtomicUsize,
}

#[derive(Default)]
pub(crate) struct DriverCounters {
    pub(crate) preemptions: AtomicU64,
    pub(crate) undeclared_blocks: AtomicU64,
    pub(crate) shortages: AtomicU64,
    pub(crate) failed_starts: AtomicU64,
}

impl PerProcessor {
    #[inline]
    pub(crate) fn due(&self) -> Time {
        self.due.get()
    }

    pub(crate) fn check_at(&self) -> Time {
        self.check_at.get()
    }

    pub(crate) fn wakes_at(&self) -> Time {
        self.due().min(self.check_at())
    }

    /// Its owner as of the last unlock, or any activation if it had none.
    pub(crate) fn owner(&self) -> ActivationId {
        ActivationId::new(self.owner.load(Relaxed))
    }

    /// Its present standby, or its last.
    pub(crate) fn standby(&self) -> ActivationId {
        ActivationId::new(self.standby.load(SeqCst))
    }
}

impl ActivationTable {
    pub(crate) fn new(
        max_activations: usize,
        max_blocked: usize,
        max_homes: usize,
    ) -> ActivationTable {
        let processor = |_| PerProcessor {
            due: Deadline::never(),
            check_at: Deadline::never(),
            advance: Advance::default(),
            owner: 0.into(),
            standby: 0.into(),
            cpu: usize::MAX.into(),
        };
        ActivationTable {
            activations: (0..max_activations + max_homes).map(|_| OnceLock::new()).collect(),
            max_activations,
            max_blocked,
            has_blocked_most: false.into(),
            spare_count: 0.into(),
            activation_count: 0.into(),
            is_start_refused: false.into(),
            signals_owners: false.into(),
            processors: (0..MAX_PROCESSORS).map(processor).collect(),
            processor_count: 0.into(),
            counts: DriverCounters::default(),
        }
    }

    #[inline]
    pub(crate) fn activation(&self, id: ActivationId) -> &ActivationEntry {
        self.activations[id.index()].get().expect("an activation has been started")
    }

    /// The entry for `id`, which a later kernel thread uses again.
    pub(crate) fn entry_for(&self, id: ActivationId) -> Arc<ActivationEntry> {
        let new = || ActivationEntry {
            id,
            is_home: id.index() >= self.max_activations,
            state: AtomicActivationState::new(ActivationState::Spare),
            armed: ArmedDeadline::none(),
            pending_effects: PendingEffects::new(),
            loan_limit: 100_000.into(),
            has_timers: false.into(),
            is_preemption_off: false.into(),
            is_wanted: false.into(),
        };
        self.activations[id.index()].get_or_init(|| Arc::new(new())).clone()
    }

    #[inline]
    pub(crate) fn processor(&self, p: usize) -> &PerProcessor {
        &self.processors[p]
    }

    #[inline]
    pub(crate) fn spare_count(&self) -> usize {
        self.spare_count.load(Relaxed)
    }

    /// How many activations own a processor or are tied up by a stopped step.
    pub(crate) fn busy_count(&self) -> usize {
        self.activation_count.load(Relaxed).saturating_sub(self.spare_count())
    }
}

impl ActivationEntry {
    #[inline]
    pub(crate) fn state(&self) -> ActivationState {
        self.state.get()
    }

    #[inline]
    pub(crate) fn owns(&self, p: usize) -> bool {
        self.state() == ActivationState::Owns(p)
    }

    pub(crate) fn set(&self, state: ActivationState) -> ActivationState {
        self.state.set(state)
    }

    /// False if somebody else has changed its state first.
    #[must_use]
    pub(crate) fn change(&self, from: ActivationState, to: ActivationState) -> bool {
        self.state.change(from, to)
    }

    pub(crate) fn is_preemptible(&self) -> bool {
        !self.is_preemption_off.load(Relaxed) && self.has_timers.load(Relaxed)
    }
}
