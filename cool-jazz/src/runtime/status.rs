use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use crate::domain::RealDriver;

/// What became of something that a runtime can ask of the system.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Grant {
    /// It was not asked for.
    Off,
    /// It is in force.
    Granted,
    /// It was refused for this reason, at least for some kernel thread, which goes on without it.
    Refused(String),
}

/// A snapshot from [`Runtime::status`](crate::Runtime::status).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// Without it, handlers give up their processors only when they await or block.
    pub preemption: Grant,
    /// See [`Builder::pin`](crate::Builder::pin).
    pub pinning: Grant,
    /// See [`Builder::lock_memory`](crate::Builder::lock_memory).
    pub locked_memory: Grant,
    /// See [`Builder::kernel_priority`](crate::Builder::kernel_priority).
    pub kernel_priority: Grant,
    /// Kernel threads that can run any handler, the spare ones included.
    pub activations: usize,
    /// Those of them that wait to take over a processor.
    pub spares: usize,
    /// Kernel threads for sections and bound threads.
    pub homes: usize,
    /// How often a handler has been stopped between awaits.
    pub preemptions: u64,
    /// How often a processor has been taken from a handler that was stuck in the kernel without
    /// having [declared](fn@crate::blocking) it. The trace names them.
    pub undeclared_blocks: u64,
    /// How often a thread has had to wait because there was no spare for it.
    pub shortages: u64,
    /// How often the system has refused a kernel thread. The runtime tries again.
    pub failed_starts: u64,
}

impl Grant {
    pub(super) fn of(is_asked: bool, refusal: Option<String>) -> Grant {
        refusal.map_or(if is_asked { Grant::Granted } else { Grant::Off }, Grant::Refused)
    }
}

impl fmt::Display for Grant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Grant::Off => f.write_str("off"),
            Grant::Granted => f.write_str("granted"),
            Grant::Refused(reason) => write!(f, "refused ({reason})"),
        }
    }
}

impl Status {
    pub(super) fn of(driver: &RealDriver, locked_memory: Grant) -> Status {
        let (registry, settings) = (driver.spawner.registry(), &driver.settings);
        let refusals = registry.refusals.clone();
        Status {
            preemption: Grant::of(settings.signal.is_some(), refusals.preemption),
            pinning: Grant::of(!settings.cpus.is_empty(), refusals.pinning),
            locked_memory,
            kernel_priority: Grant::of(
                settings.kernel_priority.is_some(),
                refusals.kernel_priority,
            ),
            activations: driver.table.activation_count.load(Relaxed),
            spares: driver.table.spare_count(),
            homes: registry.homes(),
            preemptions: driver.table.counts.preemptions.load(Relaxed),
            undeclared_blocks: driver.table.counts.undeclared_blocks.load(Relaxed),
            shortages: driver.table.counts.shortages.load(Relaxed),
            failed_starts: driver.table.counts.failed_starts.load(Relaxed),
        }
    }
}
