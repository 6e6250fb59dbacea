use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64, AtomicUsize};
use std::time::Duration;

use sched_policies::Time;

use super::Crew;
use super::standing::AtomicStanding;
pub(super) use super::standing::Standing;
use super::wish::Wish;
use crate::domain::Shared;
use crate::driver::Parker;
use crate::platform::kernel_thread::{self, CALLER, CpuSet, Tid};
use crate::platform::signal::{Clock, PosixTimer};
use crate::scheduler::Host;

const NO_TIMER: i32 = -1;
const NO_CPU: usize = usize::MAX;

/// The kernel checks CPU timers only at its own tick, so this merely has to be short.
const COMPUTING_AGAIN: Duration = Duration::from_micros(50);

/// One of the runtime's kernel threads. Every method is safe to call from a signal handler.
#[repr(align(128))]
pub(crate) struct Activation {
    pub(super) host: Host,
    /// It runs only the threads that live there.
    pub(super) is_home: bool,
    pub(super) parker: Parker,
    pub(super) standing: AtomicStanding,
    tid: AtomicI32,
    timer: AtomicI32,
    wish: Wish,
    /// How many kernel threads are about to set `timer`.
    pub(super) arming: AtomicU32,
    cpu_timer: AtomicI32,
    is_cpu_timer_set: AtomicBool,
    pub(super) loan_end: AtomicU64,
    /// The one CPU that it has been confined to.
    cpu: AtomicUsize,
    has_choice_of_cpus: AtomicBool,
    /// Its thread has turned preemption off, so the watchdog must not take it for overdue.
    is_shielded: AtomicBool,
    is_dismissed: AtomicBool,
}

/// An activation, as its own kernel thread knows it.
pub(crate) struct Me {
    pub(crate) shared: Arc<Shared>,
    pub(super) activation: Arc<Activation>,
    /// The CPUs that user code should see.
    pub(super) cpus: Option<CpuSet>,
}

impl Activation {
    pub(super) fn new(host: Host, is_home: bool) -> Activation {
        Activation {
            host,
            is_home,
            parker: Parker::default(),
            standing: AtomicStanding::new(Standing::Spare),
            tid: 0.into(),
            timer: NO_TIMER.into(),
            wish: Wish::none(),
            arming: 0.into(),
            cpu_timer: NO_TIMER.into(),
            is_cpu_timer_set: false.into(),
            loan_end: 0.into(),
            cpu: NO_CPU.into(),
            has_choice_of_cpus: false.into(),
            is_shielded: false.into(),
            is_dismissed: false.into(),
        }
    }

    /// Makes the calling kernel thread this activation.
    pub(super) fn adopt_caller(&self, cpus: Option<&CpuSet>) {
        self.tid.store(kernel_thread::tid(), SeqCst);
        self.cpu.store(NO_CPU, SeqCst);
        self.wish.forget();
        self.is_dismissed.store(false, SeqCst);
        self.has_choice_of_cpus.store(cpus.is_some_and(|cpus| cpus.count() > 1), SeqCst);
    }

    pub(super) fn create_timers(&self, signal: i32) -> std::io::Result<()> {
        self.cpu_timer.store(PosixTimer::new(Clock::Cpu, signal, self.tid())?.0, SeqCst);
        self.timer.store(PosixTimer::new(Clock::Monotonic, signal, self.tid())?.0, SeqCst);
        Ok(())
    }

    pub(super) fn delete_timers(&self) {
        for timer in [&self.timer, &self.cpu_timer] {
            existing(timer.swap(NO_TIMER, SeqCst)).into_iter().for_each(PosixTimer::delete);
        }
    }

    pub(super) fn is_interruptible(&self) -> bool {
        !self.is_shielded.load(Relaxed) && self.timer.load(Relaxed) != NO_TIMER
    }

    pub(super) fn tid(&self) -> Tid {
        self.tid.load(Relaxed)
    }

    #[inline]
    pub(super) fn standing(&self) -> Standing {
        self.standing.get()
    }

    #[inline]
    pub(super) fn holds(&self, p: usize) -> bool {
        self.standing() == Standing::Holds(p)
    }

    pub(super) fn set(&self, standing: Standing) -> Standing {
        self.standing.set(standing)
    }

    /// False if somebody else has changed its standing first.
    #[must_use]
    pub(super) fn change(&self, from: Standing, to: Standing) -> bool {
        self.standing.change(from, to)
    }

    /// Notes that the timer must ring by `at`. If true, the caller owes [`Activation::set_timer`].
    #[inline]
    #[must_use]
    pub(super) fn want_timer(&self, at: Time) -> bool {
        self.wish.want(at)
    }

    /// Notes that the timer has rung or need not. If true, it may still be set.
    pub(super) fn forget_timer(&self) -> bool {
        self.wish.forget()
    }

    pub(super) fn timer_wish(&self) -> Time {
        self.wish.get()
    }

    /// Any kernel thread may call it.
    pub(super) fn set_timer(&self) {
        existing(self.timer.load(SeqCst)).inspect(|timer| self.wish.fulfil(|at| timer.fire_at(at)));
    }

    pub(super) fn arm(&self, at: Time) {
        if self.want_timer(at) {
            self.set_timer();
        }
    }

    /// Asks for a signal once it computes again. None comes while it waits in the kernel.
    pub(super) fn signal_on_return(&self) {
        self.is_cpu_timer_set.store(true, SeqCst);
        existing(self.cpu_timer.load(SeqCst)).inspect(|timer| timer.fire_after(COMPUTING_AGAIN));
    }

    pub(super) fn cancel_signal_on_return(&self) {
        if self.is_cpu_timer_set.swap(false, SeqCst) {
            existing(self.cpu_timer.load(SeqCst)).inspect(|timer| timer.fire_at(Time::NEVER));
        }
    }

    /// Makes it wake on the caller's CPU, which the caller is about to leave, and not on a busy one
    /// or one that must first come out of its idle state.
    pub(super) fn draw_here(&self) {
        if self.has_choice_of_cpus.load(Relaxed) {
            kernel_thread::current_cpu().inspect(|&cpu| self.set_affinity(cpu));
        }
    }

    pub(super) fn set_affinity(&self, cpu: usize) {
        if self.cpu.load(SeqCst) != cpu && CpuSet::only(cpu).set_affinity(self.tid()).is_ok() {
            self.cpu.store(cpu, SeqCst);
        }
    }

    /// Tells a home that nothing lives there any more.
    pub(crate) fn dismiss(&self) {
        self.is_dismissed.store(true, SeqCst);
        self.parker.unpark();
    }

    pub(super) fn is_dismissed(&self) -> bool {
        self.is_dismissed.load(SeqCst)
    }
}

impl Me {
    #[inline]
    pub(super) fn crew(&self) -> &Crew {
        self.shared.crew().expect("only a real runtime has activations")
    }

    /// Undoes [`Activation::draw_here`] before any user code runs on processor `p`.
    pub(super) fn take_place(&self, p: usize) {
        let (crew, activation) = (self.crew(), &*self.activation);
        crew.lane(p).holder.store(activation.tid(), Relaxed);
        match crew.pinned_cpu(p) {
            Some(cpu) => activation.set_affinity(cpu),
            None => self.restore_cpus(),
        }
    }

    /// Whether [`Me::take_place`] has nothing to undo.
    pub(super) fn is_in_place(&self) -> bool {
        self.activation.cpu.load(SeqCst) == NO_CPU || !self.crew().settings.cpus.is_empty()
    }

    pub(in crate::driver) fn publish_shield(&self, is_shielded: bool) {
        self.activation.is_shielded.store(is_shielded, Relaxed);
    }

    pub(super) fn restore_cpus(&self) {
        if !self.is_in_place() {
            self.activation.cpu.store(NO_CPU, SeqCst);
            // It fails only if all of those CPUs have been taken from the process.
            let _ = self.cpus.map(|cpus| cpus.set_affinity(CALLER));
        }
    }
}

fn existing(id: i32) -> Option<PosixTimer> {
    (id != NO_TIMER).then_some(PosixTimer(id))
}
