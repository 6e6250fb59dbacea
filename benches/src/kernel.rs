//! What the benchmarks ask of Linux.
//!
//! K1. A pointer passed to the kernel is to a local that outlives the call.
#![allow(unsafe_code)]

use std::time::Duration;
use std::{fs, io};

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use rustix::time::{ClockId, clock_gettime};

pub(crate) fn allowed_cpus() -> io::Result<Vec<usize>> {
    let allowed = sched_getaffinity(None)?;
    Ok((0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect())
}

/// Confines this kernel thread, and those that it starts, to the first `count` allowed CPUs.
pub(crate) fn confine(count: usize) -> io::Result<()> {
    let mut chosen = CpuSet::new();
    allowed_cpus()?.into_iter().take(count).for_each(|cpu| chosen.set(cpu));
    Ok(sched_setaffinity(None, &chosen)?)
}

/// Moves this kernel thread to the harness's CPUs that the run is not confined to, if there are any.
pub(crate) fn move_to_other_cpus() -> io::Result<()> {
    let mut others = sched_getaffinity(rustix::process::getppid())?;
    allowed_cpus()?.into_iter().for_each(|cpu| others.unset(cpu));
    if others.count() == 0 { Ok(()) } else { Ok(sched_setaffinity(None, &others)?) }
}

/// Puts this kernel thread under `SCHED_FIFO`. From then on it may only sleep and read the clock:
/// computing there would starve the machine.
pub(crate) fn enter_fifo() -> io::Result<()> {
    let priority = libc::sched_param { sched_priority: 1 };
    // SAFETY: `priority` outlives the call (K1).
    match unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &raw const priority) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

pub(crate) fn resident_bytes() -> f64 {
    // Unlike the counters of `statm`, which lag, this file is worked out from the page tables.
    let rollup = fs::read_to_string("/proc/self/smaps_rollup").expect("/proc is mounted");
    let kibibytes = rollup
        .lines()
        .find_map(|line| line.strip_prefix("Rss:")?.strip_suffix("kB")?.trim().parse::<f64>().ok());
    kibibytes.expect("smaps_rollup has an Rss line") * 1024.0
}

/// The CPU time that the whole process has used.
pub(crate) fn cpu_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().expect("CPU time is not negative")
}

/// The CPU time that this kernel thread has used.
pub(crate) fn thread_cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().expect("CPU time is not negative")
}
