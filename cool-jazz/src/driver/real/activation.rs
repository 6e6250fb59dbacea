use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64, AtomicUsize};
use std::time::Duration;

use sched_policies::Time;

use super::Crew;
use crate::driver::Flag;
use crate::scheduler::Host;
use crate::shared::Shared;
use crate::sys::kernel_thread::{self, CALLER, Cpus, Tid};
use crate::sys::signal::Timer;

const NO_TIMER: i32 = -1;
const NO_CPU: usize = usize::MAX;

/// The kernel checks CPU timers only at its own tick, so this merely has to be short.
const COMPUTING_AGAIN: Duration = Duration::from_micros(50);

/// ```text
/// Spare    -> Holds     taken by a signal handler, or left to idle with a processor
/// Spare    -> Promised -> Holds    chosen under the lock, and then woken
/// Holds    -> Spare     passes its processor on, between steps
/// Holds    -> Parked    preempted, by its own signal handler
/// Holds    -> Adrift    found waiting in the kernel, by its signal handler or the watchdog
/// Adrift   -> Parked    computes again
/// Parked  <-> OnLoan    takes a short turn, on its own timeout
/// Parked   -> Promised, OnLoan -> Holds    its thread is chosen
/// Promised -> Holds     by the giver, or by a parked one that has waited too long for that
/// any in a step -> Blocking -> OnLoan      around a declared blocking call
/// ```
/// A step that ends without a processor leaves its activation `Spare`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    Holds(usize),
    /// The giver has yet to choose the CPU on which it wakes, so it must not run user code.
    Promised(usize),
    Spare,
    Parked,
    OnLoan,
    Adrift,
    Blocking,
}

/// One of the runtime's kernel threads. Every method is safe to call from a signal handler.
#[repr(align(128))]
pub(crate) struct Activation {
    pub(super) host: Host,
    /// It runs only the threads that live there.
    pub(super) is_home: bool,
    pub(super) bell: Flag,
    standing: AtomicU32,
    tid: AtomicI32,
    timer: AtomicI32,
    /// When `timer` is to ring. It is only ever moved earlier: too early costs a signal.
    armed: AtomicU64,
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
    pub(super) cpus: Option<Cpus>,
}

impl Standing {
    #[inline]
    fn encode(self) -> u32 {
        match self {
            Standing::Holds(p) => p as u32,
            Standing::Promised(p) => 0x100 | p as u32,
            Standing::Spare => 0x200,
            Standing::Parked => 0x201,
            Standing::OnLoan => 0x202,
            Standing::Adrift => 0x203,
            Standing::Blocking => 0x204,
        }
    }

    #[inline]
    fn decode(word: u32) -> Standing {
        match word {
            0..0x100 => Standing::Holds(word as usize),
            0x100..0x200 => Standing::Promised(word as usize & 0xff),
            0x200 => Standing::Spare,
            0x201 => Standing::Parked,
            0x202 => Standing::OnLoan,
            0x203 => Standing::Adrift,
            _ => Standing::Blocking,
        }
    }
}

impl Activation {
    pub(super) fn new(host: Host, is_home: bool) -> Activation {
        Activation {
            host,
            is_home,
            bell: Flag::default(),
            standing: Standing::Spare.encode().into(),
            tid: 0.into(),
            timer: NO_TIMER.into(),
            armed: u64::MAX.into(),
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
    pub(super) fn adopt_caller(&self, cpus: Option<&Cpus>) {
        self.tid.store(kernel_thread::tid(), SeqCst);
        self.cpu.store(NO_CPU, SeqCst);
        self.armed.store(u64::MAX, SeqCst);
        self.is_dismissed.store(false, SeqCst);
        self.has_choice_of_cpus.store(cpus.is_some_and(|cpus| cpus.count() > 1), SeqCst);
    }

    pub(super) fn create_timers(&self, signal: i32) -> std::io::Result<()> {
        self.cpu_timer.store(Timer::on_cpu_clock(signal, self.tid())?.0, SeqCst);
        self.timer.store(Timer::on_monotonic_clock(signal, self.tid())?.0, SeqCst);
        Ok(())
    }

    pub(super) fn delete_timers(&self) {
        for timer in [&self.timer, &self.cpu_timer] {
            existing(timer.swap(NO_TIMER, SeqCst)).into_iter().for_each(Timer::delete);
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
        Standing::decode(self.standing.load(SeqCst))
    }

    #[inline]
    pub(super) fn holds(&self, p: usize) -> bool {
        self.standing() == Standing::Holds(p)
    }

    pub(super) fn set(&self, standing: Standing) -> Standing {
        Standing::decode(self.standing.swap(standing.encode(), SeqCst))
    }

    /// False if somebody else has changed its standing first.
    #[must_use]
    pub(super) fn change(&self, from: Standing, to: Standing) -> bool {
        self.standing.compare_exchange(from.encode(), to.encode(), SeqCst, SeqCst).is_ok()
    }

    /// Notes that the timer must ring by `at`. If true, the caller owes [`Activation::set_timer`].
    #[inline]
    #[must_use]
    pub(super) fn want_timer(&self, at: Time) -> bool {
        at.as_nanos() < self.armed.load(SeqCst)
            && at.as_nanos() < self.armed.fetch_min(at.as_nanos(), SeqCst)
    }

    /// Notes that the timer has rung or need not. If true, it may still be set.
    pub(super) fn forget_timer(&self) -> bool {
        self.armed.swap(u64::MAX, SeqCst) != u64::MAX
    }

    /// Any kernel thread may set the timer, because whichever is last sets it to the latest wish.
    pub(super) fn set_timer(&self) {
        let Some(timer) = existing(self.timer.load(SeqCst)) else { return };
        let mut wish = self.armed.load(SeqCst);
        loop {
            timer.ring_at(Time::from_nanos(wish));
            if std::mem::replace(&mut wish, self.armed.load(SeqCst)) == wish {
                break;
            }
        }
    }

    pub(super) fn arm(&self, at: Time) {
        if self.want_timer(at) {
            self.set_timer();
        }
    }

    /// Asks for a signal once it computes again. None comes while it waits in the kernel.
    pub(super) fn signal_on_return(&self) {
        self.is_cpu_timer_set.store(true, SeqCst);
        existing(self.cpu_timer.load(SeqCst)).inspect(|timer| timer.ring_after(COMPUTING_AGAIN));
    }

    pub(super) fn cancel_signal_on_return(&self) {
        if self.is_cpu_timer_set.swap(false, SeqCst) {
            existing(self.cpu_timer.load(SeqCst)).inspect(|timer| timer.ring_at(Time::NEVER));
        }
    }

    /// Makes it wake on the caller's CPU, which the caller is about to leave, and not on a busy one
    /// or one that must first come out of its idle state.
    pub(super) fn draw_here(&self) {
        if self.has_choice_of_cpus.load(Relaxed) {
            kernel_thread::current_cpu().inspect(|&cpu| self.confine(cpu));
        }
    }

    pub(super) fn confine(&self, cpu: usize) {
        if self.cpu.load(SeqCst) != cpu && Cpus::only(cpu).confine(self.tid()).is_ok() {
            self.cpu.store(cpu, SeqCst);
        }
    }

    /// Tells a home that nothing lives there any more.
    pub(crate) fn dismiss(&self) {
        self.is_dismissed.store(true, SeqCst);
        self.bell.raise();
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
            Some(cpu) => activation.confine(cpu),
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
            let _ = self.cpus.map(|cpus| cpus.confine(CALLER));
        }
    }
}

fn existing(id: i32) -> Option<Timer> {
    (id != NO_TIMER).then_some(Timer(id))
}
