//! What a kernel thread of the runtime does itself, before and after its work.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Refusals;
use crate::critical;
use crate::domain::{Shared, SharedState, current};
use crate::driver::local_futures;
use crate::driver::real::activation::Activation;
use crate::driver::real::{ActivationContext, RealDriver, run_loop, signal_handler};
use crate::error::contain;
use crate::platform::kernel_thread::{self, CpuSet};
use crate::platform::signal;
use crate::stack::SignalStack;

pub(super) fn activation_main(shared: Arc<Shared>, activation: Arc<Activation>) {
    critical::enter();
    critical::set_deferred_handler(signal_handler::on_deferred_signal);
    let signal_stack = SignalStack::install();
    let mut me = ActivationContext { shared, activation, cpus: None };
    let refusals = set_up(&mut me, signal_stack.as_ref().err());
    let (driver, activation_id) = (me.real_driver(), me.activation.id);
    // A home is given a processor only when one of its threads is chosen.
    if !me.activation.is_home {
        let mut locked = me.shared.lock();
        let SharedState { scheduler, owners, .. } = locked.state();
        owners.become_spare(scheduler, driver, &me.activation);
    }
    driver.spawner.update(|registry| {
        registry.starting.remove(&activation_id.index());
        let all = &mut registry.refusals;
        all.preemption = all.preemption.take().or(refusals.preemption);
        all.pinning = all.pinning.take().or(refusals.pinning);
        all.kernel_priority = all.kernel_priority.take().or(refusals.kernel_priority);
    });
    let _deregister = Deregister(driver, Some(&me.activation));
    me.shared.tracer.in_scope(|| {
        current::serve(&me, || {
            // Unwinding would lose a processor, and free what a suspended section still borrows.
            if catch_unwind(AssertUnwindSafe(|| run_loop::run(&me))).is_err() {
                std::process::abort();
            }
            me.activation.delete_timers();
            local_futures::drop_all();
            let mut locked = me.shared.lock();
            if locked.is_shut_down() {
                locked.cancel_all(|home| home == activation_id);
            }
        });
    });
}

fn set_up(me: &mut ActivationContext, no_signal_stack: Option<&io::Error>) -> Refusals {
    let settings = &me.shared.real_driver().expect("only a real runtime has activations").settings;
    let text = |result: io::Result<()>| result.err().map(|error| error.to_string());
    let mut refusals = Refusals::default();
    // A home may have been started by a handler on a pinned processor, and has its CPUs.
    if let Some(cpus) = &settings.allowed_cpus {
        let _ = cpus.set_affinity(kernel_thread::CALLER);
    }
    kernel_thread::remove_timer_slack();
    kernel_thread::give_up_short_slices();
    refusals.kernel_priority = settings
        .kernel_priority
        .and_then(|it| text(kernel_thread::set_real_time_priority(kernel_thread::CALLER, it)));
    if let Some(hook) = &settings.on_start {
        contain(hook);
    }
    me.cpus = CpuSet::allowed();
    me.activation.attach_current_thread(me.cpus.as_ref());
    refusals.pinning = settings.cpus.iter().find_map(|&cpu| {
        let refusal = text(CpuSet::only(cpu).set_affinity(kernel_thread::CALLER))?;
        Some(format!("CPU {cpu}: {refusal}"))
    });
    if let (Some(cpus), false) = (me.cpus, settings.cpus.is_empty()) {
        let _ = cpus.set_affinity(kernel_thread::CALLER);
    }
    if let Some(signal) = settings.signal {
        signal::unblock(signal);
        refusals.preemption = match no_signal_stack {
            Some(error) => Some(format!("no signal stack: {error}")),
            None => {
                text(me.activation.create_timers(signal)).map(|error| format!("no timer: {error}"))
            }
        };
    }
    refusals
}

pub(super) fn helper_main(shared: &Arc<Shared>, run: fn(&Arc<Shared>, &RealDriver)) {
    let Some(driver) = shared.real_driver() else { return };
    let _deregister = Deregister(driver, None);
    // It may have been started by a handler on a pinned processor.
    if let Some(cpus) = &driver.settings.allowed_cpus {
        let _ = cpus.set_affinity(kernel_thread::CALLER);
    }
    // It must be able to run while the processors compute.
    kernel_thread::ask_for_short_slices();
    shared.tracer.in_scope(|| current::enter(shared, || run(shared, driver)));
}

/// Removes an activation or a helper thread from the registry, however its kernel thread ends.
struct Deregister<'a>(&'a RealDriver, Option<&'a Activation>);

impl Drop for Deregister<'_> {
    fn drop(&mut self) {
        self.0.spawner.update(|registry| match self.1 {
            None => registry.helpers -= 1,
            Some(activation) => {
                registry.in_use.remove(&activation.id.index());
                self.0.activation_count.fetch_sub(usize::from(!activation.is_home), Relaxed);
            }
        });
    }
}
