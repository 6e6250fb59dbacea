use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU8, AtomicU64, AtomicUsize};
use std::time::Duration;

use sched_policies::Time;

use super::call_history::CallHistory;
use crate::cpu::{ActivationEntry, ActivationState};
use crate::platform::kernel_thread::{self, CpuSet, Tid};
use crate::platform::signal::{Clock, PosixTimer};
use crate::platform::{self, Parker, UserTimer, usage};

const NO_TIMER: i32 = -1;
const NO_CPU: usize = usize::MAX;

/// The kernel checks CPU timers only at its own tick, so this merely has to be short.
const COMPUTING_AGAIN: Duration = Duration::from_micros(50);

/// One of the runtime's kernel threads. Every method is safe to call from a signal handler.
#[repr(align(128))]
pub(crate) struct Activation {
    entry: Arc<ActivationEntry>,
    pub(crate) parker: Parker,
    pub(crate) calls: CallHistory,
    pub(crate) user_timer: UserTimer,
    /// How many signals in a row have found it in the allocator.
    pub(crate) tries: AtomicU8,
    tid: AtomicI32,
    timer: AtomicI32,
    cpu_timer: AtomicI32,
    /// Each may be set.
    is_timer_set: AtomicBool,
    is_cpu_timer_set: AtomicBool,
    /// The kernel runs it ahead of an ordinary activation when it wakes.
    is_boosted: AtomicBool,
    /// The one CPU that it has been confined to.
    cpu: AtomicUsize,
    /// Where it last went to sleep without a processor.
    pub(super) last_cpu: AtomicUsize,
    /// When its CPU time was last read, less that time.
    time_off_cpu: AtomicU64,
    sampled_at: AtomicU64,
    should_exit: AtomicBool,
}

/// What an activation has done since it was last sampled.
pub(crate) struct CpuSample {
    pub(crate) elapsed: Duration,
    pub(crate) off_cpu: Duration,
    /// It is computing now, and so on another CPU than the caller.
    pub(crate) is_running: bool,
}

impl Activation {
    pub(crate) fn new(entry: Arc<ActivationEntry>) -> Activation {
        Activation {
            entry,
            parker: Parker::default(),
            calls: CallHistory::default(),
            user_timer: UserTimer::new(),
            tries: 0.into(),
            tid: 0.into(),
            timer: NO_TIMER.into(),
            cpu_timer: NO_TIMER.into(),
            is_timer_set: false.into(),
            is_cpu_timer_set: false.into(),
            is_boosted: false.into(),
            cpu: NO_CPU.into(),
            last_cpu: NO_CPU.into(),
            time_off_cpu: 0.into(),
            sampled_at: 0.into(),
            should_exit: false.into(),
        }
    }

    /// Makes the calling kernel thread this activation.
    pub(crate) fn attach_current_thread(&self) {
        self.tid.store(kernel_thread::tid(), SeqCst);
        self.cpu.store(NO_CPU, SeqCst);
        self.armed.clear();
        self.calls.reset();
        self.user_timer.delete();
        self.is_cpu_timer_set.store(false, SeqCst);
        self.is_boosted.store(false, SeqCst);
        self.should_exit.store(false, SeqCst);
    }

    pub(crate) fn create_timers(&self, signal: i32) -> std::io::Result<()> {
        self.cpu_timer.store(PosixTimer::new(Clock::Cpu, signal, self.tid())?.0, SeqCst);
        self.timer.store(PosixTimer::new(Clock::Monotonic, signal, self.tid())?.0, SeqCst);
        self.has_timers.store(true, SeqCst);
        Ok(())
    }

    pub(crate) fn delete_timers(&self) {
        self.has_timers.store(false, SeqCst);
        self.user_timer.delete();
        for timer in [&self.timer, &self.cpu_timer] {
            existing(timer.swap(NO_TIMER, SeqCst)).into_iter().for_each(PosixTimer::delete);
        }
    }

    pub(crate) fn tid(&self) -> Tid {
        self.tid.load(Relaxed)
    }

    /// Sets its timer to the armed deadline. Any kernel thread may call it.
    pub(crate) fn set_timer(&self) {
        self.is_timer_set.store(true, SeqCst);
        existing(self.timer.load(SeqCst)).inspect(|timer| self.armed.apply(|at| timer.fire_at(at)));
    }

    pub(crate) fn arm(&self, at: Time) {
        if self.armed.move_earlier(at) {
            self.set_timer();
        }
    }

    /// Keeps each unlock from setting the timer of a standby that is already on its way.
    pub(crate) fn note_awake(&self) {
        let _ = self.armed.move_earlier(Time::ZERO);
    }

    pub(crate) fn is_timer_set(&self) -> bool {
        self.is_timer_set.load(SeqCst)
    }

    /// For the activation itself. A signal that is on its way has come when this returns.
    pub(crate) fn cancel_timer(&self) {
        let was_armed = self.armed.clear();
        if self.is_timer_set.swap(false, SeqCst) || was_armed {
            existing(self.timer.load(SeqCst)).inspect(|it| self.armed.apply(|at| it.fire_at(at)));
        }
    }

    /// Signals one that is on a loan: at once if that is unlikely to cut a call short, which this tells.
    pub(super) fn signal_if_computing(&self) -> bool {
        let is_now =
            self.calls.has_only_computed(self.tid()) && self.state() == ActivationState::OnLoan;
        if is_now {
            self.is_timer_set.store(true, SeqCst);
            existing(self.timer.load(SeqCst)).inspect(|timer| timer.fire_at(Time::ZERO));
        } else {
            if self.armed.clear() {
                self.set_timer();
            }
            self.signal_on_return();
        }
        is_now
    }

    /// Asks for a signal once it computes again. The kernel raises that at its next tick, and only on
    /// the way back to user code.
    pub(crate) fn signal_on_return(&self) {
        // Setting it again would put it off.
        if !self.is_cpu_timer_set.swap(true, SeqCst) {
            existing(self.cpu_timer.load(SeqCst)).inspect(|it| it.fire_after(COMPUTING_AGAIN));
        }
    }

    pub(crate) fn note_signal_on_return(&self) {
        self.is_cpu_timer_set.store(false, SeqCst);
    }

    pub(crate) fn cancel_signal_on_return(&self) {
        self.user_timer.stop();
        if self.is_cpu_timer_set.load(SeqCst) && self.is_cpu_timer_set.swap(false, SeqCst) {
            existing(self.cpu_timer.load(SeqCst)).inspect(|timer| timer.fire_at(Time::NEVER));
        }
    }

    /// `priority` is the processors' kernel priority. False if the kernel has refused or ignored it.
    pub(crate) fn set_boost(&self, is_boosted: bool, priority: Option<u8>) -> bool {
        self.is_boosted.load(SeqCst) == is_boosted
            || self.is_boosted.swap(is_boosted, SeqCst) == is_boosted
            || match priority {
                Some(priority) => {
                    let priority = priority + u8::from(is_boosted);
                    kernel_thread::set_real_time_priority(self.tid(), priority).is_ok()
                }
                None => kernel_thread::set_short_slices(self.tid(), is_boosted),
            }
    }

    /// The activation itself has woken from a sleep of the runtime's, which says nothing of its handlers.
    pub(crate) fn after_own_sleep(&self) {
        let (sleeps, computed) = usage::sleeps_and_cpu_time();
        self.calls.after_own_sleep(sleeps);
        self.note_cpu_time(computed);
    }

    pub(crate) fn sample(&self) -> Option<CpuSample> {
        let computed = kernel_thread::cpu_time(self.tid())?;
        let (elapsed, off_cpu) = self.note_cpu_time(computed);
        let is_running = kernel_thread::cpu_time(self.tid())? > computed;
        Some(CpuSample { elapsed, off_cpu, is_running })
    }

    /// Gives the time since the last call, and how much of that it has had no CPU.
    fn note_cpu_time(&self, computed: Duration) -> (Duration, Duration) {
        let now = platform::now().as_nanos();
        let off_cpu = now.saturating_sub(computed.as_nanos() as u64);
        let since = |last: &AtomicU64, new: u64| {
            Duration::from_nanos(new.saturating_sub(last.swap(new, Relaxed)))
        };
        (since(&self.sampled_at, now), since(&self.time_off_cpu, off_cpu))
    }

    pub(crate) fn note_last_cpu(&self) {
        self.last_cpu.store(kernel_thread::current_cpu().unwrap_or(NO_CPU), Relaxed);
    }

    pub(super) fn pinned_cpu(&self) -> Option<usize> {
        Some(self.cpu.load(SeqCst)).filter(|&cpu| cpu != NO_CPU)
    }

    /// Of several kernel threads that call this at once, the last to begin has its way.
    pub(super) fn pin(&self, cpu: usize) {
        let before = self.cpu.swap(cpu, SeqCst);
        let mut applied = before;
        while let Some(wanted) = self.pinned_cpu().filter(|&wanted| wanted != applied) {
            if CpuSet::only(wanted).set_affinity(self.tid()).is_err() {
                let _ = self.cpu.compare_exchange(wanted, before, SeqCst, SeqCst);
                return;
            }
            applied = wanted;
        }
    }

    pub(super) fn unpin(&self, cpus: Option<CpuSet>) {
        self.cpu.store(NO_CPU, SeqCst);
        // It fails only if all of those CPUs have been taken from the process.
        let _ = cpus.map(|cpus| cpus.set_affinity(self.tid()));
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

fn existing(id: i32) -> Option<PosixTimer> {
    (id != NO_TIMER).then_some(PosixTimer(id))
}
