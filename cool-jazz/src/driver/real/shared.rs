use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use cool_jazz_io_reactor::host::{IoThreadPoller, Reactor};
use sched_policies::Time;

use super::MAX_PROCESSORS;
use super::activation::Activation;
use super::advance::Advance;
use super::deadline::PreemptDeadline;
use super::spawner::Spawner;
use crate::driver::{Parker, Relay};
use crate::platform::kernel_thread::CpuSet;
use crate::scheduler::ActivationId;

/// With fewer spares than this left, the watchdog is woken to make more.
const FEW_SPARES: usize = 2;

pub(crate) struct Settings {
    /// `None` if preemption is off.
    pub(crate) signal: Option<i32>,
    /// The cap on activations that are not homes.
    pub(crate) max_activations: usize,
    pub(crate) max_homes: usize,
    /// The CPUs that processors are pinned to, in turn.
    pub(crate) cpus: Vec<usize>,
    /// The CPUs of whoever built the runtime.
    pub(crate) allowed_cpus: Option<CpuSet>,
    pub(crate) kernel_priority: Option<u8>,
    pub(crate) on_start: Option<Box<dyn Fn() + Send + Sync>>,
}

/// What the kernel threads of a real runtime share. Apart from `spawner` and the I/O it has no
/// locks, so that a signal handler can find out what to do, and find a spare.
pub(crate) struct RealDriver {
    pub(crate) settings: Settings,
    /// By id: first those that run any thread, and then the homes.
    activations: Box<[OnceLock<Arc<Activation>>]>,
    /// A bit for each spare.
    spares: Box<[AtomicU64]>,
    spare_count: AtomicUsize,
    /// The activations that have started or are starting, without the homes.
    pub(crate) activation_count: AtomicUsize,
    processors: Box<[PerProcessor]>,
    pub(super) watchdog_parker: Parker,
    pub(crate) relay: Relay,
    is_stopping: AtomicBool,
    pub(crate) counts: DriverCounters,
    pub(crate) spawner: Spawner,
    pub(super) reactor: Reactor,
    pub(super) io_thread: OnceLock<IoThreadPoller>,
}

/// What the scheduler has published for one processor.
#[repr(align(64))]
pub(super) struct PerProcessor {
    pub(super) due: PreemptDeadline,
    pub(super) advance: Advance,
    /// The kernel thread that last took it.
    pub(super) owner: AtomicI32,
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
    pub(super) fn due(&self) -> Time {
        self.due.get()
    }
}

impl RealDriver {
    pub(crate) fn new(settings: Settings) -> io::Result<RealDriver> {
        let processor = |_| PerProcessor {
            due: PreemptDeadline::never(),
            advance: Advance::default(),
            owner: 0.into(),
        };
        let ids = settings.max_activations + settings.max_homes;
        Ok(RealDriver {
            activations: (0..ids).map(|_| OnceLock::new()).collect(),
            spares: (0..settings.max_activations.div_ceil(64)).map(|_| 0.into()).collect(),
            spare_count: 0.into(),
            activation_count: 0.into(),
            processors: (0..MAX_PROCESSORS).map(processor).collect(),
            watchdog_parker: Parker::default(),
            relay: Relay::new(),
            is_stopping: false.into(),
            counts: DriverCounters::default(),
            spawner: Spawner::default(),
            reactor: Reactor::new()?,
            io_thread: OnceLock::new(),
            settings,
        })
    }

    #[inline]
    pub(crate) fn activation(&self, activation_id: ActivationId) -> &Activation {
        self.activations[activation_id.index()].get().expect("an activation has been started")
    }

    /// The record for `activation_id`, which a later kernel thread uses again.
    pub(super) fn activation_for(&self, activation_id: ActivationId) -> Arc<Activation> {
        let new = || {
            Arc::new(Activation::new(
                activation_id,
                activation_id.index() >= self.settings.max_activations,
            ))
        };
        self.activations[activation_id.index()].get_or_init(new).clone()
    }

    #[inline]
    pub(super) fn processor(&self, p: usize) -> &PerProcessor {
        &self.processors[p]
    }

    pub(super) fn pinned_cpu(&self, p: usize) -> Option<usize> {
        let cpus = &self.settings.cpus;
        cpus.get(p.checked_rem(cpus.len())?).copied()
    }

    pub(crate) fn spare_count(&self) -> usize {
        self.spare_count.load(Relaxed)
    }

    pub(super) fn add_spare(&self, spare: &Activation) {
        let index = spare.id.index();
        self.spare_count.fetch_add(1, Relaxed);
        self.spares[index / 64].fetch_or(1 << (index % 64), SeqCst);
    }

    /// Takes the first spare, so that the last ones stay unused and retire.
    pub(super) fn take_spare(&self) -> Option<&Activation> {
        let spare = self.spares.iter().enumerate().find_map(|(index, word)| {
            let without_first = |bits: u64| (bits != 0).then(|| bits & (bits - 1));
            let bits = word.fetch_update(SeqCst, SeqCst, without_first).ok()?;
            self.spare_count.fetch_sub(1, Relaxed);
            Some(self.activation(ActivationId::new(index * 64 + bits.trailing_zeros() as usize)))
        });
        if spare.is_none() {
            self.counts.shortages.fetch_add(1, Relaxed);
        }
        let can_grow = self.activation_count.load(Relaxed) < self.settings.max_activations;
        if spare.is_none() || (can_grow && self.spare_count() < FEW_SPARES) {
            self.watchdog_parker.unpark();
        }
        spare
    }

    /// False if somebody has taken `spare` first.
    pub(super) fn remove_spare(&self, spare: &Activation) -> bool {
        let (word, bit) = (&self.spares[spare.id.index() / 64], 1 << (spare.id.index() % 64));
        let was_spare = word.fetch_and(!bit, SeqCst) & bit != 0;
        self.spare_count.fetch_sub(was_spare.into(), Relaxed);
        was_spare
    }

    /// Slices may tie up only half of the activations beyond one a processor, so that urgent work
    /// still finds a spare.
    #[inline]
    pub(super) fn can_afford_slices(&self, processors: usize) -> bool {
        let busy = self.activation_count.load(Relaxed).saturating_sub(self.spare_count());
        2 * busy < self.settings.max_activations + processors
    }

    /// Has the watchdog run the relay. A signal handler may call it.
    pub(crate) fn request_relay(&self) {
        self.relay.mark();
        self.watchdog_parker.unpark();
    }

    pub(super) fn wake_io_thread(&self, by: Time) {
        self.io_thread.get().inspect(|io_thread| io_thread.wake_by(by - Time::ZERO));
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.is_stopping.load(SeqCst)
    }

    /// Wakes every kernel thread, to finish its step and end.
    pub(super) fn stop(&self) {
        self.is_stopping.store(true, SeqCst);
        self.activations.iter().filter_map(OnceLock::get).for_each(|it| it.parker.unpark());
        self.reactor.interrupt();
        self.wake_io_thread(Time::ZERO);
        self.watchdog_parker.unpark();
    }
}
