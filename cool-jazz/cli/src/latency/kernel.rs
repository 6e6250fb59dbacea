//! What the kernel lets this process do.
//!
//! K1. These calls concern only the calling kernel thread, and keep no pointer.
#![allow(unsafe_code)]

use std::io;

use rustix::thread::{CpuSet, sched_getaffinity};

pub(super) fn allowed_cpus() -> io::Result<Vec<usize>> {
    let allowed = sched_getaffinity(None)?;
    Ok((0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect())
}

/// Whether the calling kernel thread is in a real-time class.
pub(super) fn is_real_time() -> bool {
    // SAFETY: K1.
    let class = unsafe { libc::syscall(libc::SYS_sched_getscheduler, 0) } as libc::c_int;
    let class = class & !libc::SCHED_RESET_ON_FORK;
    matches!(class, libc::SCHED_FIFO | libc::SCHED_RR | libc::SCHED_DEADLINE)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn become_real_time() -> bool {
        // The kernel's `sched_param` is this one integer.
        let priority: libc::c_int = 1;
        // SAFETY: K1; `priority` outlives the call.
        unsafe { libc::syscall(libc::SYS_sched_setscheduler, 0, libc::SCHED_RR, &priority) == 0 }
    }

    #[test]
    fn a_real_time_class_is_noticed_and_asking_leaves_the_caller_alone() {
        let is_allowed = crate::latency::with_kernel_priority().is_some();
        assert!(!is_real_time());
        let asker = std::thread::spawn(|| (become_real_time(), is_real_time()));
        assert_eq!(asker.join().unwrap(), (is_allowed, is_allowed));
    }
}
