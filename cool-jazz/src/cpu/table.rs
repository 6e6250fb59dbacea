//! What a signal handler must find without a lock: when its processor is due, and a spare.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicI32, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use sched_policies::Time;

use super::advance::Advance;
use super::deadline::{ArmedDeadline, PreemptDeadline};
use super::state::{ActivationState, AtomicActivationState};
use crate::scheduler::ActivationId;

/// In real time, where sets of processors are bit masks.
pub(crate) const MAX_PROCESSORS: usize = 64;

/// With fewer spares than this left, the watchdog is woken to make more.
const FEW_SPARES: usize = 2;

pub(crate) struct ActivationTable {
    /// By id: first those that run any thread, and then the homes.
    activations: Box<[OnceLock<Arc<ActivationEntry>>]>,
    max_activations: usize,
    /// A bit for each spare.
    spares: Box<[AtomicU64]>,
    spare_count: AtomicUsize,
    /// The activations that have started or are starting, without the homes.
    pub(crate) activation_count: AtomicUsize,
    processors: Box<[PerProcessor]>,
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
    /// How many kernel threads are about to set its timer.
    pub(crate) arming: AtomicU32,
}

/// What the scheduler has published for one processor.
#[repr(align(64))]
pub(crate) struct PerProcessor {
    pub(crate) due: PreemptDeadline,
    pub(crate) advance: Advance,
    /// The kernel thread that last took it.
    pub(crate) owner: AtomicI32,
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
}

impl ActivationTable {
    pub(crate) fn new(max_activations: usize, max_homes: usize) -> ActivationTable {
        let processor = |_| PerProcessor {
            due: PreemptDeadline::never(),
            advance: Advance::default(),
            owner: 0.into(),
        };
        ActivationTable {
            activations: (0..max_activations + max_homes).map(|_| OnceLock::new()).collect(),
            max_activations,
            spares: (0..max_activations.div_ceil(64)).map(|_| 0.into()).collect(),
            spare_count: 0.into(),
            activation_count: 0.into(),
            processors: (0..MAX_PROCESSORS).map(processor).collect(),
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
            arming: 0.into(),
        };
        self.activations[id.index()].get_or_init(|| Arc::new(new())).clone()
    }

    #[inline]
    pub(crate) fn processor(&self, p: usize) -> &PerProcessor {
        &self.processors[p]
    }

    pub(crate) fn spare_count(&self) -> usize {
        self.spare_count.load(Relaxed)
    }

    pub(crate) fn add_spare(&self, spare: &ActivationEntry) {
        let index = spare.id.index();
        self.spare_count.fetch_add(1, Relaxed);
        self.spares[index / 64].fetch_or(1 << (index % 64), SeqCst);
    }

    /// Takes the first spare, so that the last ones stay unused and retire.
    pub(crate) fn take_spare(&self) -> Option<&ActivationEntry> {
        let spare = self.spares.iter().enumerate().find_map(|(index, word)| {
            let without_first = |bits: u64| (bits != 0).then(|| bits & (bits - 1));
            let bits = word.fetch_update(SeqCst, SeqCst, without_first).ok()?;
            self.spare_count.fetch_sub(1, Relaxed);
            Some(self.activation(ActivationId::new(index * 64 + bits.trailing_zeros() as usize)))
        });
        if spare.is_none() {
            self.counts.shortages.fetch_add(1, Relaxed);
        }
        spare
    }

    /// Whether more spares should be made, and can be.
    pub(crate) fn has_few_spares(&self) -> bool {
        self.activation_count.load(Relaxed) < self.max_activations
            && self.spare_count() < FEW_SPARES
    }

    /// False if somebody has taken `spare` first.
    pub(crate) fn remove_spare(&self, spare: &ActivationEntry) -> bool {
        let (word, bit) = (&self.spares[spare.id.index() / 64], 1 << (spare.id.index() % 64));
        let was_spare = word.fetch_and(!bit, SeqCst) & bit != 0;
        self.spare_count.fetch_sub(was_spare.into(), Relaxed);
        was_spare
    }

    /// Slices may tie up only half of the activations beyond one a processor, so that urgent work
    /// still finds a spare.
    #[inline]
    pub(crate) fn can_afford_slices(&self, processors: usize) -> bool {
        let busy = self.activation_count.load(Relaxed).saturating_sub(self.spare_count());
        2 * busy < self.max_activations + processors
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

    /// Notes that the timer must fire by `at`. If true, the caller must have it set.
    #[inline]
    #[must_use]
    pub(crate) fn request_timer(&self, at: Time) -> bool {
        self.armed.move_earlier(at)
    }

    /// Notes that the timer has fired or need not. If true, it may still be set.
    pub(crate) fn clear_timer(&self) -> bool {
        self.armed.clear()
    }

    pub(crate) fn armed_deadline(&self) -> Time {
        self.armed.get()
    }
}

/// Each processor can be preempted at once, and a second time while more are being made.
pub(crate) fn wanted_spares(processors: usize) -> usize {
    processors + 2
}
