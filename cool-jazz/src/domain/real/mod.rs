//! What the kernel threads of a runtime in real time share, and the system calls that act on them.

mod activation;
mod registry;

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use cool_jazz_io_reactor::host::{IoThreadPoller, Reactor};
use sched_policies::Time;

pub(crate) use self::activation::{Activation, ActivationContext};
use self::registry::Spawner;
pub(crate) use self::registry::{Refusals, Registry};
use super::relay::{Relay, RelayId};
use crate::cpu::{ActivationState, ActivationTable, Effect, Processors};
use crate::platform::Parker;
use crate::platform::kernel_thread::CpuSet;
use crate::scheduler::ActivationId;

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
    pub(crate) table: Arc<ActivationTable>,
    /// By id, as in `table`.
    activations: Box<[OnceLock<Arc<Activation>>]>,
    pub(crate) watchdog_parker: Parker,
    pub(crate) relay: Relay,
    is_stopping: AtomicBool,
    pub(crate) spawner: Spawner,
    pub(crate) reactor: Reactor,
    pub(crate) io_thread: OnceLock<IoThreadPoller>,
}

impl RealDriver {
    pub(crate) fn new(settings: Settings) -> io::Result<RealDriver> {
        let ids = settings.max_activations + settings.max_homes;
        Ok(RealDriver {
            activations: (0..ids).map(|_| OnceLock::new()).collect(),
            table: ActivationTable::new(settings.max_activations, settings.max_homes).into(),
            watchdog_parker: Parker::default(),
            relay: Relay::default(),
            is_stopping: false.into(),
            spawner: Spawner::new(settings.max_activations, settings.max_homes),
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
    pub(crate) fn activation_for(&self, activation_id: ActivationId) -> Arc<Activation> {
        let new = || Arc::new(Activation::new(self.table.entry_for(activation_id)));
        self.activations[activation_id.index()].get_or_init(new).clone()
    }

    pub(crate) fn pinned_cpu(&self, p: usize) -> Option<usize> {
        let cpus = &self.settings.cpus;
        cpus.get(p.checked_rem(cpus.len())?).copied()
    }

    /// Takes a spare, and has the watchdog make more if they run short.
    pub(crate) fn take_spare(&self) -> Option<&Activation> {
        let spare = self.table.take_spare();
        if spare.is_none() || self.table.has_few_spares() {
            self.watchdog_parker.unpark();
        }
        spare.map(|spare| self.activation(spare.id))
    }

    /// Moves the last effects of a hold to `later`, and performs any for which that has no room.
    pub(super) fn take_effects(&self, cpus: &mut Processors, later: &mut [Option<Effect>]) {
        // This is set under the lock, so that the last decision stands.
        self.io_thread.get().inspect(|it| it.set_polls_urgent(cpus.polling.polls_urgent()));
        let mut effects = cpus.owners().0.effects.drain();
        let excess = effects.len().saturating_sub(later.len());
        effects.by_ref().take(excess).for_each(|effect| self.perform(effect));
        later.iter_mut().zip(effects).for_each(|(slot, effect)| *slot = Some(effect));
    }

    pub(crate) fn perform(&self, effect: Effect) {
        match effect {
            Effect::SetTimer(activation_id) => {
                self.activation(activation_id).set_timer();
                self.activation(activation_id).arming.fetch_sub(1, SeqCst);
            }
            Effect::HandOver { to, p, is_leaving } => {
                let new_owner = self.activation(to);
                match self.pinned_cpu(p) {
                    // It has not waited any longer.
                    _ if new_owner.state() != ActivationState::Promised(p) => return,
                    Some(cpu) => new_owner.set_affinity(cpu),
                    None if is_leaving => new_owner.migrate_here(),
                    None => {}
                }
                let _ = new_owner.change(ActivationState::Promised(p), ActivationState::Owns(p));
                new_owner.parker.unpark();
            }
            Effect::Unpark(activation_id) => self.activation(activation_id).parker.unpark(),
            Effect::InterruptReactor => self.reactor.interrupt(),
            Effect::WakeIoThread(by) => self.wake_io_thread(by),
            Effect::UpdateIoThread => {
                self.io_thread.get().inspect(|io_thread| io_thread.apply());
            }
            Effect::WakeWatchdog => self.watchdog_parker.unpark(),
        }
    }

    /// Has the watchdog run the relay. A signal handler may call it.
    pub(crate) fn request_relay(&self, id: RelayId) {
        self.relay.mark(id);
        self.watchdog_parker.unpark();
    }

    pub(crate) fn wake_io_thread(&self, by: Time) {
        self.io_thread.get().inspect(|io_thread| io_thread.wake_by(by - Time::ZERO));
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.is_stopping.load(SeqCst)
    }

    /// Wakes every kernel thread, to finish its step and end.
    pub(crate) fn stop(&self) {
        self.is_stopping.store(true, SeqCst);
        self.activations.iter().filter_map(OnceLock::get).for_each(|it| it.parker.unpark());
        self.reactor.interrupt();
        self.wake_io_thread(Time::ZERO);
        self.watchdog_parker.unpark();
    }
}
