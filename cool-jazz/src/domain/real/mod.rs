//! What the kernel threads of a runtime in real time share, and the system calls that act on them.

mod activation;
mod call_history;
mod context;
mod registry;

use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use cool_jazz_io_reactor::host::{IoThreadPoller, Reactor};
use sched_policies::Time;

pub(crate) use self::activation::Activation;
pub(crate) use self::context::ActivationContext;
use self::registry::Spawner;
pub(crate) use self::registry::{Refusals, Registry};
use super::relay::{Relay, RelayId};
use crate::cpu::{ActivationState, ActivationTable, Effect, Processors};
use crate::platform::Parker;
use crate::platform::kernel_thread::{self, CALLER, CpuSet};
use crate::scheduler::ActivationId;

/// The kernel allows half of it, but a victim must have time to answer one signal before the next.
pub(crate) const SHORTEST_USER_TIMER: Duration = Duration::from_micros(20);

pub(crate) struct Settings {
    /// `None` if preemption is off.
    pub(crate) signal: Option<i32>,
    /// The cap on activations that are not homes.
    pub(crate) max_activations: usize,
    /// Each that returns wants the scheduler's lock, and a thousand at once would hold urgent threads up.
    pub(crate) max_blocked: usize,
    pub(crate) max_homes: usize,
    /// The CPUs that processors are pinned to, in turn.
    pub(crate) cpus: Vec<usize>,
    /// The CPUs of whoever built the runtime.
    pub(crate) allowed_cpus: Option<CpuSet>,
    pub(crate) kernel_priority: Option<u8>,
    pub(crate) on_start: Option<Box<dyn Fn() + Send + Sync>>,
}

/// What the kernel threads of a real runtime share. Apart from `spawner` and the I/O it has no
/// locks, so that a signal handler can find out what to do.
pub(crate) struct RealDriver {
    pub(crate) settings: Settings,
    pub(crate) table: Arc<ActivationTable>,
    /// By id, as in `table`.
    activations: Box<[OnceLock<Arc<Activation>>]>,
    pub(crate) watchdog_parker: Parker,
    /// The next step that is observed has to wake the watchdog, for its sampler.
    pub(crate) is_sampler_idle: AtomicBool,
    pub(crate) spawner_parker: Parker,
    /// A kernel thread that is never pinned, and so has the CPUs of the process.
    unpinned: AtomicI32,
    pub(crate) has_kernel_priority: AtomicBool,
    /// Unset until the spawner has asked for them.
    pub(crate) user_timer_refusal: OnceLock<Option<String>>,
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
            table: ActivationTable::new(
                settings.max_activations,
                settings.max_blocked,
                settings.max_homes,
            )
            .into(),
            watchdog_parker: Parker::default(),
            is_sampler_idle: true.into(),
            spawner_parker: Parker::default(),
            unpinned: CALLER.into(),
            has_kernel_priority: false.into(),
            user_timer_refusal: OnceLock::new(),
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

    /// The CPUs that the process may use now, after any `taskset` or change of its cpuset.
    pub(crate) fn allowed_cpus(&self) -> Option<CpuSet> {
        let unpinned = Some(self.unpinned.load(Relaxed)).filter(|&tid| tid != CALLER);
        unpinned.and_then(CpuSet::of).or(self.settings.allowed_cpus)
    }

    pub(crate) fn follow_cpus_of_caller(&self) {
        self.unpinned.store(kernel_thread::tid(), Relaxed);
    }

    /// Gives `new` to the activations that still have `old`. One that was unpinned while `taskset`
    /// went from one kernel thread to the next has undone that, and a cpuset that grows passes it by.
    pub(crate) fn replace_cpus(&self, old: CpuSet, new: CpuSet) {
        let all = self.activations.iter().filter_map(OnceLock::get);
        for tid in all.filter(|it| it.pinned_cpu().is_none()).map(|it| it.tid()) {
            // Only a kernel thread of this process has a CPU time.
            if kernel_thread::cpu_time(tid).is_some() && CpuSet::of(tid) == Some(old) {
                let _ = new.set_affinity(tid);
            }
        }
    }

    /// The processors' real-time priority, if they have got one.
    pub(crate) fn kernel_priority(&self) -> Option<u8> {
        self.settings.kernel_priority.filter(|_| self.has_kernel_priority.load(Relaxed))
    }

    /// The caller is on the CPU that `p` is to have.
    pub(crate) fn note_cpu(&self, p: usize) {
        let cpu = kernel_thread::current_cpu().unwrap_or(usize::MAX);
        self.table.processor(p).cpu.store(cpu, Relaxed);
    }

    /// The owner of `p` goes to sleep, and leaves its CPU to any other.
    pub(crate) fn forget_cpu(&self, p: usize) {
        self.table.processor(p).cpu.store(usize::MAX, Relaxed);
    }

    /// Gives `p` the caller's CPU, or a free one if another processor is there too. Otherwise two that
    /// the kernel has once put together would stay so, from one hand-over to the next.
    fn choose_cpu(&self, p: usize) {
        self.note_cpu(p);
        if !self.has_cpu_to_itself(p)
            && let Some(free) =
                self.allowed_cpus().and_then(|it| it.iter().find(|&it| !self.is_taken(it, p)))
        {
            self.table.processor(p).cpu.store(free, Relaxed);
        }
    }

    /// Whether a processor other than `p` was last seen on `cpu`.
    pub(crate) fn is_taken(&self, cpu: usize, p: usize) -> bool {
        (0..self.table.processor_count.load(Relaxed))
            .any(|other| other != p && self.table.processor(other).cpu.load(Relaxed) == cpu)
    }

    pub(crate) fn has_cpu_to_itself(&self, p: usize) -> bool {
        !self.is_taken(self.table.processor(p).cpu.load(Relaxed), p)
    }

    /// Signals an owner that computes on another processor's CPU. It then [goes back](Self::return_to_cpu).
    pub(crate) fn recall(&self, owner: &Activation) {
        if !self.start_user_timer(owner, SHORTEST_USER_TIMER) {
            owner.signal_on_return();
        }
    }

    /// Moves the caller, which owns `p`, off another processor's CPU. The kernel would take milliseconds.
    pub(crate) fn return_to_cpu(&self, me: &Activation, p: usize) {
        if kernel_thread::current_cpu().is_some_and(|cpu| self.is_taken(cpu, p))
            && self.has_cpu_to_itself(p)
        {
            self.place(me, p);
        }
    }

    /// Confines `activation`, which runs no user code, to the CPU of `p`. Otherwise the kernel may wake
    /// it on a busy one, or on one that must first come out of its idle state.
    pub(crate) fn place(&self, activation: &Activation, p: usize) {
        let cpu = self.table.processor(p).cpu.load(Relaxed);
        let is_choice = |cpus: CpuSet| cpus.count() > 1 && cpus.contains(cpu);
        match self.pinned_cpu(p) {
            Some(cpu) => activation.pin(cpu),
            None if activation.pinned_cpu() == Some(cpu) => {}
            None if self.allowed_cpus().is_some_and(is_choice) => activation.pin(cpu),
            None => {}
        }
    }

    /// If processors are pinned, confines `activation` to the one that it owns or watches.
    pub(super) fn pin_to_processor(&self, activation: &Activation) {
        let mut seen = None;
        // Its processor may change again during the call.
        while let state @ (ActivationState::Owns(p) | ActivationState::Standby(p)) =
            activation.state()
            && let Some(cpu) = self.pinned_cpu(p)
            && seen.replace(state) != Some(state)
        {
            activation.pin(cpu);
        }
    }

    /// Sees that `standby` will get the CPU of `p` as soon as it wakes.
    pub(crate) fn prepare_standby(&self, standby: &Activation, p: usize) {
        self.place(standby, p);
        standby.set_boost(true, self.kernel_priority());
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
            Effect::SetTimer(id) => self.complete(id, Activation::set_timer),
            Effect::Stop(id) => self.complete(id, |it| self.stop_borrower(it)),
            Effect::StopOnReturn(id) => self.complete(id, Activation::signal_on_return),
            Effect::Standby { id, p, is_now } => {
                self.complete(id, |standby| {
                    if !self.will_wake_in_place(standby, p) {
                        self.place(standby, p);
                    }
                    standby.set_boost(true, self.kernel_priority());
                    if !is_now {
                        standby.set_timer();
                    }
                });
                if is_now {
                    self.activation(id).parker.unpark();
                }
            }
            Effect::Wake { id, on } => {
                on.inspect(|&p| self.choose_cpu(p));
                let woken = self.activation(id);
                woken.pending_effects.complete(|is_awaited| {
                    let must_move = |&p: &usize| is_awaited && !self.will_wake_in_place(woken, p);
                    on.filter(must_move).inspect(|&p| self.place(woken, p));
                });
                woken.parker.unpark();
            }
            Effect::Pin(id) => self.complete(id, |it| self.pin_to_processor(it)),
            Effect::Resample(id) => _ = self.activation(id).sample(),
            Effect::Backstop(id, at) => self.set_backstop(self.activation(id), at),
            Effect::EndBoost(id) => {
                _ = self.activation(id).set_boost(false, self.kernel_priority())
            }
            Effect::WakeSpawner => self.spawner_parker.unpark(),
            Effect::Unpark(activation_id) => self.activation(activation_id).parker.unpark(),
            Effect::InterruptReactor => self.reactor.interrupt(),
            Effect::WakeIoThread(by) => self.wake_io_thread(by),
            Effect::UpdateIoThread => {
                self.io_thread.get().inspect(|io_thread| io_thread.apply());
            }
            Effect::WakeWatchdog => self.watchdog_parker.unpark(),
        }
    }

    /// Whether the caller, or a timer that it sets, will wake `sleeper` on the CPU of `p` unconfined, which
    /// spares two system calls. The kernel leaves a thread where it was if no CPU is idle.
    fn will_wake_in_place(&self, sleeper: &Activation, p: usize) -> bool {
        let cpu_of = |p| self.table.processor(p).cpu.load(Relaxed);
        let is_busy = |cpu| (0..self.table.processor_count.load(Relaxed)).any(|p| cpu_of(p) == cpu);
        self.settings.cpus.is_empty()
            && sleeper.pinned_cpu().is_none()
            && sleeper.last_cpu.load(Relaxed) == cpu_of(p)
            && kernel_thread::current_cpu() == Some(cpu_of(p))
            && self.allowed_cpus().is_some_and(|cpus| cpus.iter().all(is_busy))
    }

    /// Has `borrower` park, unless it has a processor again.
    fn stop_borrower(&self, borrower: &Activation) {
        if borrower.state() != ActivationState::OnLoan {
            return;
        }
        borrower.is_wanted.store(true, Relaxed);
        if !borrower.is_preemptible() || self.awaits_user_timers() {
            borrower.signal_on_return();
        } else if self.start_user_timer(borrower, SHORTEST_USER_TIMER)
            || borrower.signal_if_computing()
        {
            // Otherwise it stays runnable for milliseconds, for which the kernel moves other threads.
            borrower.set_boost(true, self.kernel_priority());
        }
    }

    /// Has `activation` signalled once it has computed for `duration`, if the system allows that.
    pub(crate) fn start_user_timer(&self, activation: &Activation, duration: Duration) -> bool {
        let signal = self.settings.signal.filter(|_| self.user_timer_refusal.get() == Some(&None));
        signal.is_some_and(|signal| activation.user_timer.start(activation.tid(), signal, duration))
    }

    /// Has `owner` signalled just after `at`, if it computes until then. The kernel lets it finish its
    /// slice ahead of a standby if less than 100 µs of that are left.
    fn set_backstop(&self, owner: &Activation, at: Time) {
        self.start_user_timer(owner, SHORTEST_USER_TIMER.max(at - crate::platform::now()));
    }

    /// For these first milliseconds it is better to stop a handler late than to risk one of its calls.
    pub(crate) fn awaits_user_timers(&self) -> bool {
        self.user_timer_refusal.get().is_none()
    }

    fn complete(&self, id: ActivationId, effect: impl FnOnce(&Activation)) {
        self.activation(id).pending_effects.complete(|_| effect(self.activation(id)));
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
        self.spawner_parker.unpark();
        self.watchdog_parker.unpark();
    }
}
