use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use sched_policies::Policy;

use super::{Config, Grant, Handle, Runtime, Simulation, io_hooks};
use crate::cpu::{MAX_PROCESSORS, Processors};
use crate::domain::{Driver, RealDriver, Settings, Shared, SimulatedDriver};
use crate::error::StartError;
use crate::platform::kernel_thread::{self, CALLER, CpuSet};
use crate::platform::{self, seccomp, signal};
use crate::scheduler::Scheduler;
use crate::trace::{Recorder, Recording};
use crate::workers::lifecycle;

/// Beyond this many, the scheduler's one lock takes back what more processors would give.
const MAX_BY_DEFAULT: usize = 8;
const MAX_SIMULATED_PROCESSORS: usize = 1 << 16;
const MAX_KERNEL_THREADS: usize = 1 << 16;

/// Configures a [`Runtime`] or a [`Simulation`]. A simulation ignores what concerns the system.
#[must_use]
pub struct Builder {
    /// `None` for the default.
    policy: Option<Box<dyn Policy>>,
    processors: Option<usize>,
    hand_off: Duration,
    is_preemptive: bool,
    locks_memory: bool,
    keeps_stats: bool,
    follows_spans: bool,
    trace: Option<PathBuf>,
    settings: Settings,
}

impl Builder {
    pub(super) fn new() -> Builder {
        Builder {
            policy: None,
            processors: None,
            hand_off: Duration::from_micros(100),
            is_preemptive: true,
            locks_memory: false,
            keeps_stats: false,
            follows_spans: false,
            trace: None,
            settings: Settings {
                signal: Some(signal::DEFAULT),
                max_activations: 4096,
                max_blocked: 256,
                max_homes: 1024,
                cpus: Vec::new(),
                allowed_cpus: None,
                kernel_priority: None,
                on_start: None,
            },
        }
    }

    /// Sets the policy, given by value or from [`by_name`](crate::policy::by_name). The default
    /// is [`ShortFirst`](crate::policy::ShortFirst).
    pub fn policy(self, policy: impl Into<Box<dyn Policy>>) -> Builder {
        Builder { policy: Some(policy.into()), ..self }
    }

    /// Applies what `config` sets, and leaves the rest. So a deployed program can change its policy with no rebuild.
    ///
    /// ```
    /// # use cool_jazz::{Config, Runtime};
    /// # fn main() -> cool_jazz::Result<()> {
    /// let runtime = Runtime::builder().processors(2).config(Config::from_env()?)?.build()?;
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    /// If it describes no built-in policy.
    pub fn config(self, config: Config) -> Result<Builder, StartError> {
        Ok(Builder {
            policy: config.make_policy()?.or(self.policy),
            processors: config.processors.or(self.processors),
            trace: config.trace.or(self.trace),
            ..self
        })
    }

    /// Sets how many threads can run at once: up to 64, or 65,536 in simulation.
    ///
    /// The default is what the process's CPU affinity and cgroup quota allow, but at most eight. In
    /// simulation it is one.
    #[doc(alias = "worker_threads")]
    pub fn processors(self, processors: usize) -> Builder {
        Builder { processors: Some(processors), ..self }
    }

    /// Sets about how long a thread that a handler has made ready may wait while a processor idles.
    ///
    /// Leaving it to the sender's processor that long keeps a short hop free of system calls. The
    /// default is 100 µs, and zero always wakes a processor at once. A simulation uses zero.
    pub fn hand_off(self, hand_off: Duration) -> Builder {
        Builder { hand_off, ..self }
    }

    /// With `false`, no signal is used, and a handler gives up its processor only when it awaits or
    /// blocks. The default is `true`.
    pub fn preemption(self, is_on: bool) -> Builder {
        Builder { is_preemptive: is_on, ..self }
    }

    /// Sets the signal that preempts. The default is `SIGURG`, which debuggers pass on silently.
    ///
    /// The runtime's handler stays installed for the life of the process. Any instance of the
    /// signal that is not the runtime's goes to the handler that was there before, or else is ignored,
    /// even if it would have ended the process. That handler keeps its mask, but runs as if installed
    /// with `SA_ONSTACK` and `SA_RESTART`. [`Signals`](crate::io::Signals) refuses the signal.
    pub fn signal(mut self, signal: i32) -> Builder {
        self.settings.signal = Some(signal);
        self
    }

    /// Caps the kernel threads that run handlers. The default is 4,096, of which 256 may be blocked at once.
    ///
    /// Each preempted or blocked handler ties one up, and slices may use only half of them. The last
    /// few are kept for more urgent threads. Others then wait for one, and the runtime says so once.
    #[doc(alias = "worker")]
    pub fn max_activations(mut self, most: usize) -> Builder {
        self.settings.max_activations = most.min(MAX_KERNEL_THREADS);
        self.settings.max_blocked = usize::MAX;
        self
    }

    /// Caps the kernel threads for sections and bound threads. The default is 1,024.
    pub fn max_homes(mut self, most: usize) -> Builder {
        self.settings.max_homes = most.min(MAX_KERNEL_THREADS);
        self
    }

    /// Runs `hook` on each of the runtime's activations and homes as it starts.
    #[doc(alias = "worker")]
    pub fn on_activation_start(mut self, hook: impl Fn() + Send + Sync + 'static) -> Builder {
        self.settings.on_start = Some(Box::new(hook));
        self
    }

    /// Pins the processors to `cpus`, in turn. By default nothing is pinned, because codecs size
    /// their pools from the affinity mask, and whatever a handler starts inherits it.
    pub fn pin(mut self, cpus: impl IntoIterator<Item = usize>) -> Builder {
        self.settings.cpus = cpus.into_iter().take(MAX_PROCESSORS).collect();
        self
    }

    /// Keeps the whole process's memory from being paged out, for the rest of its life. The default
    /// is `false`. Later mappings then count against `RLIMIT_MEMLOCK`.
    pub fn lock_memory(self, locks_memory: bool) -> Builder {
        Builder { locks_memory, ..self }
    }

    /// Runs the processors at a real-time priority of the kernel, from 1 to 99, ahead of other
    /// programs. Kernel threads and programs that a handler starts do not inherit it. A kernel
    /// thread that is inside the runtime, as in a send, borrows the priority of any that waits for it.
    ///
    /// It needs privilege, and a handler that computes without end then starves the machine. The
    /// runtime's other kernel threads need the next higher priority. See also
    /// [`Status::real_time_throttle`](crate::Status::real_time_throttle).
    ///
    /// The default is the real-time priority that the caller of [`build`](Builder::build) would pass on,
    /// as under `chrt -f`, or else none. It is lowered as far as it takes to leave one above it. If the
    /// process has no right to ask for two priorities, handlers run without one, and the status says so.
    pub fn kernel_priority(mut self, priority: u8) -> Builder {
        self.settings.kernel_priority = Some(priority);
        self
    }

    /// Keeps counters and histograms for [`Handle::stats`], which takes a reading of the clock for
    /// each decision. The default is `false`.
    pub fn stats(self, keeps_stats: bool) -> Builder {
        Builder { keeps_stats, ..self }
    }

    /// Has each message that is sent to this runtime handled inside the `tracing` span that it was
    /// sent from. Each task and [`section`](fn@crate::section) likewise runs in the span that it was started from. The default is `false`.
    pub fn spans(self, follows_spans: bool) -> Builder {
        Builder { follows_spans, ..self }
    }

    /// Starts a runtime in real time. If the system refuses preemption timers, pinning, locked
    /// memory or a priority, it goes on without; [`Runtime::status`] tells.
    ///
    /// # Errors
    /// If a setting is out of range, or the system refuses a descriptor or the first kernel threads,
    /// or the trace cannot be written.
    pub fn build(mut self) -> Result<Runtime, StartError> {
        let available = || std::thread::available_parallelism().map_or(1, usize::from);
        let max_by_default = MAX_BY_DEFAULT.min(self.settings.max_activations.max(1));
        let processors = self.processors.unwrap_or_else(|| available().min(max_by_default));
        self.settings.signal = self.settings.signal.filter(|_| self.is_preemptive);
        self.settings.allowed_cpus = CpuSet::of(CALLER);
        check_processors(processors, Some(self.settings.max_activations))?;
        check_settings(&self.settings)?;
        seccomp::probe();
        let refusal = inherit_kernel_priority(&mut self.settings).err();
        let driver = RealDriver::new(self.settings)
            .map_err(|e| StartError::system("open the reactor", e))?;
        driver.spawner.registry().refusals.kernel_priority = refusal;
        let scheduler = Scheduler::new(self.policy, processors, self.is_preemptive, false);
        let cpus = Processors::new(
            Some(driver.table.clone()),
            processors,
            self.hand_off,
            self.is_preemptive,
        );
        io_hooks::install();
        let shared = Shared::new(scheduler, cpus, Driver::Real(driver))?;
        shared.observe(self.keeps_stats, self.follows_spans);
        shared.refresh_subscriber();
        let handle = Handle { shared: shared.clone() };
        let mut runtime =
            Runtime { handle, locked_memory: Grant::Off, is_shut_down: false, recording: None };
        shared
            .real_driver()
            .map_or(Ok(()), |driver| lifecycle::start(&shared, driver, processors))?;
        if self.locks_memory {
            runtime.locked_memory =
                Grant::of(true, platform::lock_memory().err().map(|e| e.to_string()));
        }
        runtime.recording = record(self.trace, &runtime)?;
        Ok(runtime)
    }

    /// Makes a runtime on a virtual clock. The same `seed` gives the same run.
    ///
    /// # Errors
    /// If the number of processors is out of range.
    pub fn simulate(self, seed: u64) -> Result<Simulation, StartError> {
        self.simulate_with(seed, Duration::ZERO)
    }

    /// Only tests give a simulation a hand-off time.
    pub(crate) fn simulate_with(
        self,
        seed: u64,
        hand_off: Duration,
    ) -> Result<Simulation, StartError> {
        let processors = self.processors.unwrap_or(1);
        check_processors(processors, None)?;
        let scheduler = Scheduler::new(self.policy, processors, self.is_preemptive, true);
        let driver = Driver::Simulated(SimulatedDriver::new(self.settings.max_homes));
        let cpus = Processors::new(None, processors, hand_off, self.is_preemptive);
        io_hooks::install();
        let shared = Shared::new(scheduler, cpus, driver)?;
        shared.observe(self.keeps_stats, self.follows_spans);
        let mut simulation = Simulation::new(Handle { shared }, seed);
        simulation.recording = record(self.trace, &simulation)?;
        Ok(simulation)
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("policy", &self.policy)
            .field("processors", &self.processors)
            .finish_non_exhaustive()
    }
}

fn record(path: Option<PathBuf>, runtime: &Handle) -> Result<Option<Recording>, StartError> {
    let recording = path.map(|path| Recorder::to_file(path).start(runtime)).transpose();
    recording.map_err(|error| StartError::system("record the run", error))
}

/// `activations` is the cap of a real runtime.
pub(super) fn check_processors(
    processors: usize,
    activations: Option<usize>,
) -> Result<(), StartError> {
    let most = activations.map_or(MAX_SIMULATED_PROCESSORS, |_| MAX_PROCESSORS);
    Err(StartError::invalid(match activations {
        _ if !(1..=most).contains(&processors) => {
            format!("the number of processors must be from 1 to {most}, not {processors}")
        }
        Some(cap) if cap < processors => {
            format!("{processors} processors need as many activations, but the cap is {cap}")
        }
        _ => return Ok(()),
    }))
}

/// Takes a real-time priority that the kernel threads would inherit as if it had been asked for.
fn inherit_kernel_priority(settings: &mut Settings) -> Result<(), String> {
    let (None, Some(inherited)) = (settings.kernel_priority, kernel_thread::heritable_priority())
    else {
        return Ok(());
    };
    let above = kernel_thread::highest_priority(inherited + 1).filter(|&above| above > 1);
    let above = above.ok_or_else(|| {
        format!(
            "the inherited priority {inherited} needs `ulimit -r {}` or CAP_SYS_NICE",
            (inherited + 1).min(99)
        )
    })?;
    settings.kernel_priority = Some(above - 1);
    Ok(())
}

fn check_settings(settings: &Settings) -> Result<(), StartError> {
    Err(StartError::invalid(match (settings.signal, settings.kernel_priority) {
        (Some(signal), _) if !signal::is_usable(signal) => {
            format!(
                "signal {signal} cannot be used to preempt: take SIGURG, SIGUSR2 or a real-time signal"
            )
        }
        (_, Some(priority)) if !(1..=99).contains(&priority) => {
            format!("a kernel priority must be from 1 to 99, not {priority}")
        }
        _ => return Ok(()),
    }))
}
