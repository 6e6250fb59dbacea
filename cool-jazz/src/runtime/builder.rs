use std::sync::atomic::AtomicU64;
use std::time::Duration;

use sched_policies::{Policy, PriorityEdf};

use super::{Handle, Runtime, Simulation};
use crate::driver::{Bells, Idle, MAX_PROCESSORS};
use crate::error::StartError;
use crate::scheduler::Scheduler;
use crate::shared::{Shared, World};

/// Beyond this many, the scheduler's one lock takes back what more processors would give.
const MOST_BY_DEFAULT: usize = 8;
const MAX_SIMULATED_PROCESSORS: usize = 1 << 16;

/// Configures a [`Runtime`] or a [`Simulation`].
#[derive(Debug)]
#[must_use]
pub struct Builder {
    policy: Box<dyn Policy>,
    processors: Option<usize>,
    hand_off: Duration,
}

impl Builder {
    pub(super) fn new() -> Builder {
        let hand_off = Duration::from_micros(100);
        Builder { policy: PriorityEdf::new().into(), processors: None, hand_off }
    }

    /// Sets the policy, given by value or from [`by_name`](crate::policy::by_name). The default
    /// is [`PriorityEdf`].
    pub fn policy(self, policy: impl Into<Box<dyn Policy>>) -> Builder {
        Builder { policy: policy.into(), ..self }
    }

    /// Sets how many threads can run at once: up to 64, or 65,536 in simulation.
    ///
    /// The default is the number of CPUs that the process may use, but at most eight. In
    /// simulation it is one.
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

    /// Starts a runtime in real time.
    ///
    /// # Errors
    /// If the number of processors is out of range, or the system refuses a kernel thread or a
    /// descriptor.
    pub fn build(self) -> Result<Runtime, StartError> {
        let available = || std::thread::available_parallelism().map_or(1, usize::from);
        let processors = self.processors.unwrap_or_else(|| available().min(MOST_BY_DEFAULT));
        check_processors(processors, MAX_PROCESSORS)?;
        let bells =
            Bells::new(processors).map_err(|e| StartError::system("open the reactor", e))?;
        let scheduler = Scheduler::new(self.policy, processors, false);
        let shared =
            Shared::new(scheduler, Idle::new(processors, self.hand_off), World::Real(bells))?;
        Runtime::start(Handle { shared }, processors)
    }

    /// Makes a runtime on a virtual clock. The same `seed` gives the same run.
    ///
    /// # Errors
    /// If the number of processors is out of range.
    pub fn simulate(self, seed: u64) -> Result<Simulation, StartError> {
        let processors = self.processors.unwrap_or(1);
        check_processors(processors, MAX_SIMULATED_PROCESSORS)?;
        let scheduler = Scheduler::new(self.policy, processors, true);
        let world = World::Simulated(AtomicU64::new(0));
        let shared = Shared::new(scheduler, Idle::new(0, Duration::ZERO), world)?;
        Ok(Simulation::new(Handle { shared }, seed))
    }
}

fn check_processors(processors: usize, most: usize) -> Result<(), StartError> {
    match (1..=most).contains(&processors) {
        true => Ok(()),
        false => Err(StartError::invalid(format!(
            "the number of processors must be from 1 to {most}, not {processors}"
        ))),
    }
}
