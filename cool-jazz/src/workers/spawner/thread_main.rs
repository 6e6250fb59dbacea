//! What an activation does itself, before and after its work.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::critical;
use crate::domain::{
    Activation, ActivationContext, RealDriver, Refusals, Shared, SharedState, current,
};
use crate::error::contain;
use crate::platform::kernel_thread::{self, CpuSet};
use crate::platform::signal;
use crate::platform::stack::SignalStack;
use crate::workers::{local_futures, run_loop, signal_handler};

pub(super) fn activation_main(shared: Arc<Shared>, activation: Arc<Activation>) {
    critical::enter();
    serve(shared, activation);
    // It may have dropped the runtime, and so have left the reserve with a surplus.
    critical::refill_if_requested();
}

fn serve(shared: Arc<Shared>, activation: Arc<Activation>) {
    critical::set_deferred_handler(signal_handler::on_deferred_signal);
    let signal_stack = SignalStack::install();
    let mut me = ActivationContext { shared, activation, own_cpus: None };
    let refusals = set_up(&mut me, signal_stack.as_ref().err());
    let (driver, activation_id) = (me.real_driver(), me.activation.id);
    // A home is given a processor only when one of its threads is chosen.
    if !me.activation.is_home {
        let mut locked = me.shared.lock();
        let SharedState { scheduler, cpus, .. } = locked.state();
        cpus.owners().0.become_spare(scheduler, &me.activation);
    }
    driver.spawner.update(|registry| {
        registry.starting.remove(&activation_id.index());
        let all = &mut registry.refusals;
        all.preemption = all.preemption.take().or(refusals.preemption);
        all.pinning = all.pinning.take().or(refusals.pinning);
        all.kernel_priority = all.kernel_priority.take().or(refusals.kernel_priority);
    });
    let _deregister = Deregister(driver, &me.activation);
    me.shared.tracer.in_scope(|| {
        current::serve(&me, || {
            // Unwinding would lose a processor, and free what a suspended section still borrows.
            let run = || signal_handler::receiving(&me, || run_loop::run(&me));
            if catch_unwind(AssertUnwindSafe(run)).is_err() {
                std::process::abort();
            }
            me.await_effects();
            me.activation.delete_timers();
            local_futures::drop_all();
            if me.shared.lock().is_shut_down() {
                me.shared.cancel_all(|home| home == activation_id);
            }
        });
    });
}

fn set_up(me: &mut ActivationContext, no_signal_stack: Option<&io::Error>) -> Refusals {
    let driver = me.shared.real_driver().expect("only a real runtime has activations");
    let (settings, allowed) = (&driver.settings, driver.allowed_cpus());
    let text = |result: io::Result<()>| result.err().map(|error| error.to_string());
    let mut refusals = Refusals::default();
    // A home may have been started by a handler on a pinned processor, and has its CPUs.
    if let Some(cpus) = &allowed {
        cpus.adopt();
    }
    if kernel_thread::has_short_slices() {
        kernel_thread::set_short_slices(kernel_thread::CALLER, false);
    }
    refusals.kernel_priority = settings
        .kernel_priority
        .and_then(|it| text(kernel_thread::set_real_time_priority(kernel_thread::CALLER, it)));
    // At an inherited priority it would keep the helper threads and its standby from running.
    if settings.kernel_priority.is_none() || refusals.kernel_priority.is_some() {
        kernel_thread::leave_real_time();
    }
    driver.has_kernel_priority.fetch_or(refusals.kernel_priority.is_none(), Relaxed);
    if let Some(hook) = &settings.on_start {
        contain(hook);
    }
    let own = CpuSet::of(kernel_thread::CALLER);
    me.own_cpus = allowed.zip(own);
    me.activation.attach_current_thread();
    refusals.pinning = settings.cpus.iter().find_map(|&cpu| {
        let refusal = text(CpuSet::only(cpu).set_affinity(kernel_thread::CALLER))?;
        Some(format!("CPU {cpu}: {refusal}"))
    });
    if let (Some(cpus), false) = (own, settings.cpus.is_empty()) {
        let _ = cpus.set_affinity(kernel_thread::CALLER);
    }
    if let Some(signal) = settings.signal {
        signal::unblock(signal);
        if !can_be_boosted(&me.activation, driver.kernel_priority()) {
            driver.table.signals_owners.store(true, Relaxed);
        }
        refusals.preemption = match no_signal_stack {
            Some(error) => Some(format!("no signal stack: {error}")),
            None => {
                text(me.activation.create_timers(signal)).map(|error| format!("no timer: {error}"))
            }
        };
    }
    refusals
}

/// Whether the kernel can be made to run the caller, as a standby, ahead of an owner.
fn can_be_boosted(activation: &Activation, priority: Option<u8>) -> bool {
    let is_boosted = activation.set_boost(true, priority)
        && (priority.is_some() || kernel_thread::has_short_slices());
    activation.set_boost(false, priority);
    is_boosted
}

/// Removes an activation from the registry, however its kernel thread ends.
struct Deregister<'a>(&'a RealDriver, &'a Activation);

impl Drop for Deregister<'_> {
    fn drop(&mut self) {
        self.0.spawner.update(|registry| {
            registry.in_use.remove(&self.1.id.index());
            registry.free_ids(self.1.is_home).release(self.1.id.index());
            registry.note_ending();
            self.0.table.activation_count.fetch_sub(usize::from(!self.1.is_home), Relaxed);
        });
    }
}
