//! What an activation does to itself before it runs user code. A signal handler may call all of it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Activation, RealDriver};
use crate::cpu::ActivationState;
use crate::domain::Shared;
use crate::platform::kernel_thread::{self, CpuSet};

/// These take about a millisecond.
const PATIENT_ROUNDS: u32 = 64;

/// An activation, as its own kernel thread knows it.
pub(crate) struct ActivationContext {
    pub(crate) shared: Arc<Shared>,
    pub(crate) activation: Arc<Activation>,
    /// The CPUs of the process when it started, and those that the start hook gave it instead.
    pub(crate) own_cpus: Option<(CpuSet, CpuSet)>,
}

impl ActivationContext {
    #[inline]
    pub(crate) fn real_driver(&self) -> &RealDriver {
        self.shared.real_driver().expect("only a real runtime has activations")
    }

    #[inline]
    pub(crate) fn publish_preemption_off(&self, is_preemption_off: bool) {
        self.activation.is_preemption_off.store(is_preemption_off, Relaxed);
    }

    /// Undoes what has been done to wake it in time and in the right place. User code must see all of
    /// its CPUs, and get no signal that was meant for a standby.
    pub(crate) fn settle(&self) {
        let (driver, activation) = (self.real_driver(), &*self.activation);
        self.await_effects();
        if !driver.table.signals_owners.load(Relaxed) {
            activation.cancel_timer();
        }
        let state = activation.state();
        if let ActivationState::Owns(p) | ActivationState::Standby(p) = state {
            if driver.pinned_cpu(p).is_some() {
                return driver.pin_to_processor(activation);
            }
            driver.note_cpu(p);
        }
        if activation.pinned_cpu().is_some() && driver.settings.cpus.is_empty() {
            let process = driver.allowed_cpus();
            let own = self.own_cpus.filter(|(at_start, _)| Some(at_start) == process.as_ref());
            activation.unpin(own.map(|(_, own)| own).or(process));
        }
    }

    /// Whether [`ActivationContext::settle`] has nothing to do.
    pub(crate) fn is_settled(&self) -> bool {
        let (driver, activation) = (self.real_driver(), &*self.activation);
        activation.pending_effects.is_empty()
            && (!activation.is_timer_set() || driver.table.signals_owners.load(Relaxed))
            && (activation.pinned_cpu().is_none() || !driver.settings.cpus.is_empty())
    }

    /// Whoever has them to perform may still be in the policy, waiting for a lock that this step holds.
    pub(crate) fn await_effects(&self) {
        let (pending, mut rounds) = (&self.activation.pending_effects, 0..PATIENT_ROUNDS);
        while !(pending.is_empty() || rounds.next().is_none() && pending.abandon()) {
            // Yielding would not let a kernel thread of lower priority run.
            kernel_thread::nap(Duration::from_micros(10));
        }
    }
}
