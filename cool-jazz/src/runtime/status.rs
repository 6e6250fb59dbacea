use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::domain::RealDriver;
use crate::platform::{procfs, seccomp, signal};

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
    /// Without it, handlers give up their processors only when they await or block. It also counts as
    /// refused while another library's handler has replaced the runtime's on the
    /// [signal](crate::Builder::signal), since a preempted handler may then compute on.
    pub preemption: Grant,
    /// Whether the kernel runs a spare as soon as it wakes to take over a processor, which takes
    /// Linux 6.12 or a kernel priority. Without that the running handler is signalled instead, and a
    /// system call that it has not [declared](fn@crate::blocking) can fail with `EINTR`.
    pub takeover: Grant,
    /// Whether the process may use perf events on itself, which stop a preempted handler without ever
    /// interrupting a system call. Without them one that makes calls may share its CPU with the urgent
    /// handler until the kernel's next tick, and on rare occasions a call can fail with `EINTR`.
    pub perf_events: Grant,
    /// See [`Builder::pin`](crate::Builder::pin).
    pub pinning: Grant,
    /// See [`Builder::lock_memory`](crate::Builder::lock_memory).
    pub locked_memory: Grant,
    /// See [`Builder::kernel_priority`](crate::Builder::kernel_priority).
    pub kernel_priority: Grant,
    /// With a kernel priority: for how much of each second the kernel stops all handlers on a CPU that
    /// they keep busy, however urgent. `None` if `kernel.sched_rt_runtime_us` sets no limit.
    pub real_time_throttle: Option<Duration>,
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
        let (refusals, homes) = (registry.refusals.clone(), registry.homes());
        drop(registry);
        let taken = settings.signal.filter(|&it| !signal::is_ours(it));
        let taken = taken.map(|it| format!("another library has taken the handler of signal {it}"));
        Status {
            preemption: Grant::of(settings.signal.is_some(), refusals.preemption.or(taken)),
            takeover: Grant::of(settings.signal.is_some(), takeover_refusal(driver)),
            perf_events: Grant::of(
                settings.signal.is_some(),
                driver.user_timer_refusal.wait().clone(),
            ),
            pinning: Grant::of(!settings.cpus.is_empty(), refusals.pinning),
            locked_memory,
            kernel_priority: Grant::of(
                settings.kernel_priority.is_some(),
                refusals.kernel_priority,
            ),
            real_time_throttle: driver.kernel_priority().and_then(|_| procfs::real_time_throttle()),
            activations: driver.table.activation_count.load(Relaxed),
            spares: driver.table.spare_count(),
            homes,
            preemptions: driver.table.counts.preemptions.load(Relaxed),
            undeclared_blocks: driver.table.counts.undeclared_blocks.load(Relaxed),
            shortages: driver.table.counts.shortages.load(Relaxed),
            failed_starts: driver.table.counts.failed_starts.load(Relaxed),
        }
    }
}

fn takeover_refusal(driver: &RealDriver) -> Option<String> {
    driver.table.signals_owners.load(Relaxed).then(|| match driver.kernel_priority() {
        _ if seccomp::bars_scheduling() => "a system-call filter bars scheduling calls".to_owned(),
        Some(priority) => format!("no kernel priority above {priority} can be had"),
        None => "the kernel ignores or refuses short slices".to_owned(),
    })
}
