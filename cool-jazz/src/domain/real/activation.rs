use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, AtomicUsize};
use std::time::Duration;

use sched_policies::Time;

use super::RealDriver;
use crate::cpu::ActivationEntry;
use crate::domain::Shared;
use crate::platform::Parker;
use crate::platform::kernel_thread::{self, CALLER, CpuSet, Tid};
use crate::platform::signal::{Clock, PosixTimer};

const NO_TIMER: i32 = -1;
const NO_CPU: usize = usize::MAX;

/// The kernel checks CPU timers only at its own tick, so this merely has to be short.
const COMPUTING_AGAIN: Duration = Duration::from_micros(50);

/// One of the runtime's kernel threads. Every method is safe to call from a signal handler.
#[repr(align(128))]
pub(crate) struct Activation {
    entry: Arc<ActivationEntry>,
    pub(crate) parker: Parker,
    tid: AtomicI32,
    timer: AtomicI32,
    cpu_timer: AtomicI32,
    is_cpu_timer_set: AtomicBool,
    pub(crate) loan_end: AtomicU64,
    /// The one CPU that it has been confined to.
    cpu: AtomicUsize,
    has_choice_of_cpus: AtomicBool,
    /// Its thread has turned preemption off, so the watchdog must not take it for overdue.
    is_preemption_off: AtomicBool,
    should_exit: AtomicBool,
}

/// An activation, as its own kernel thread knows it.
pub(crate) struct ActivationContext {
    pub(crate) shared: Arc<Shared>,
    pub(crate) activation: Arc<Activation>,
    /// The CPUs that user code should see.
    pub(crate) cpus: Option<CpuSet>,
}

impl Activation {
    pub(crate) fn new(entry: Arc<ActivationEntry>) -> Activation {
        Activation {
            entry,
            parker: Parker::default(),
            tid: 0.into(),
            timer: NO_TIMER.into(),
            cpu_timer: NO_TIMER.into(),
            is_cpu_timer_set: false.into(),
            loan_end: 0.into(),
            cpu: NO_CPU.into(),
            has_choice_of_cpus: false.into(),
            is_preemption_off: false.into(),
            should_exit: false.into(),
        }
    }

    /// Makes the calling kernel thread this activation.
    pub(crate) fn attach_current_thread(&self, cpus: Option<&CpuSet>) {
        self.tid.store(kernel_thread::tid(), SeqCst);
        self.cpu.store(NO_CPU, SeqCst);
        self.armed.clear();
        self.should_exit.store(false, SeqCst);
        self.has_choice_of_cpus.store(cpus.is_some_and(|cpus| cpus.count() > 1), SeqCst);
    }

    pub(crate) fn create_timers(&self, signal: i32) -> std::io::Result<()> {
        self.cpu_timer.store(PosixTimer::new(Clock::Cpu, signal, self.tid())?.0, SeqCst);
        self.timer.store(PosixTimer::new(Clock::Monotonic, signal, self.tid())?.0, SeqCst);
        Ok(())
    }

    pub(crate) fn delete_timers(&self) {
        for timer in [&self.timer, &self.cpu_timer] {
            existing(timer.swap(NO_TIMER, SeqCst)).into_iter().for_each(PosixTimer::delete);
        }
    }

    pub(crate) fn is_interruptible(&self) -> bool {
        !self.is_preemption_off.load(Relaxed) && self.timer.load(Relaxed) != NO_TIMER
    }

    pub(crate) fn tid(&self) -> Tid {
        self.tid.load(Relaxed)
    }

    /// Any kernel thread may call it.
    pub(crate) fn set_timer(&self) {
        existing(self.timer.load(SeqCst)).inspect(|timer| self.armed.apply(|at| timer.fire_at(at)));
    }

    pub(crate) fn arm(&self, at: Time) {
        if self.request_timer(at) {
            self.set_timer();
        }
    }

    /// Asks for a signal once it computes again. None comes while it waits in the kernel.
    pub(crate) fn signal_on_return(&self) {
        self.is_cpu_timer_set.store(true, SeqCst);
        existing(self.cpu_timer.load(SeqCst)).inspect(|timer| timer.fire_after(COMPUTING_AGAIN));
    }

    pub(crate) fn cancel_signal_on_return(&self) {
        if self.is_cpu_timer_set.swap(false, SeqCst) {
            existing(self.cpu_timer.load(SeqCst)).inspect(|timer| timer.fire_at(Time::NEVER));
        }
    }

    /// Makes it wake on the caller's CPU, which the caller is about to leave, and not on a busy one
    /// or one that must first come out of its idle state.
    pub(crate) fn migrate_here(&self) {
        if self.has_choice_of_cpus.load(Relaxed) {
            kernel_thread::current_cpu().inspect(|&cpu| self.set_affinity(cpu));
        }
    }

    pub(crate) fn set_affinity(&self, cpu: usize) {
        if self.cpu.load(SeqCst) != cpu && CpuSet::only(cpu).set_affinity(self.tid()).is_ok() {
            self.cpu.store(cpu, SeqCst);
        }
    }

    /// Tells a home that nothing lives there any more.
    pub(crate) fn stop_home(&self) {
        self.should_exit.store(true, SeqCst);
        self.parker.unpark();
    }

    pub(crate) fn should_exit(&self) -> bool {
        self.should_exit.load(SeqCst)
    }
}

impl Deref for Activation {
    type Target = ActivationEntry;

    #[inline(always)]
    fn deref(&self) -> &ActivationEntry {
        &self.entry
    }
}

impl ActivationContext {
    #[inline]
    pub(crate) fn real_driver(&self) -> &RealDriver {
        self.shared.real_driver().expect("only a real runtime has activations")
    }

    /// Undoes [`Activation::migrate_here`] before any user code runs on processor `p`.
    pub(crate) fn set_affinity_for(&self, p: usize) {
        let (driver, activation) = (self.real_driver(), &*self.activation);
        driver.table.processor(p).owner.store(activation.tid(), Relaxed);
        match driver.pinned_cpu(p) {
            Some(cpu) => activation.set_affinity(cpu),
            None => self.restore_cpus(),
        }
    }

    /// Whether [`ActivationContext::set_affinity_for`] has nothing to undo.
    pub(crate) fn has_final_affinity(&self) -> bool {
        self.activation.cpu.load(SeqCst) == NO_CPU || !self.real_driver().settings.cpus.is_empty()
    }

    pub(crate) fn publish_preemption_off(&self, is_preemption_off: bool) {
        self.activation.is_preemption_off.store(is_preemption_off, Relaxed);
    }

    pub(crate) fn restore_cpus(&self) {
        if !self.has_final_affinity() {
            self.activation.cpu.store(NO_CPU, SeqCst);
            // It fails only if all of those CPUs have been taken from the process.
            let _ = self.cpus.map(|cpus| cpus.set_affinity(CALLER));
        }
    }
}

fn existing(id: i32) -> Option<PosixTimer> {
    (id != NO_TIMER).then_some(PosixTimer(id))
}
