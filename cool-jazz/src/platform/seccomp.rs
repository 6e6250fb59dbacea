//! Whether a system-call filter ends the process for saying where or how a kernel thread runs, as
//! systemd's `SystemCallFilter=~@resources` does. A filter cannot be read, so a child tries the calls.
//!
//! F1. The child has its own copy of the memory, every signal blocked, and makes only system calls.

use std::io;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

const NO_FILTER_SEEN: u8 = 0;
const ALLOWED: u8 = 1;
const BARRED: u8 = 2;
/// There is a filter, and no child could be had. That counts as barred until one can.
const UNKNOWN: u8 = 3;

static VERDICT: AtomicU8 = AtomicU8::new(NO_FILTER_SEEN);

pub(super) fn has_filter() -> bool {
    super::prctl(libc::PR_GET_SECCOMP, 0) > 0
}

/// Finds out, if the caller is under a filter and that has not been done.
pub(crate) fn probe() {
    if matches!(VERDICT.load(Relaxed), NO_FILTER_SEEN | UNKNOWN) && has_filter() {
        let verdict = child_survives().map_or(UNKNOWN, |it| if it { ALLOWED } else { BARRED });
        VERDICT.store(verdict, Relaxed);
    }
}

pub(crate) fn bars_scheduling() -> bool {
    VERDICT.load(Relaxed) >= BARRED
}

/// Makes one of the calls that the child has tried, unless they are barred. A signal handler may call it.
pub(super) fn unless_barred(call: impl FnOnce() -> libc::c_long) -> io::Result<()> {
    match bars_scheduling() {
        true => Err(io::Error::from_raw_os_error(libc::EPERM)),
        false => super::check(call()),
    }
}

fn child_survives() -> Option<bool> {
    // SAFETY: L2.
    let mut all: libc::sigset_t = unsafe { std::mem::zeroed() };
    // SAFETY: L1.
    unsafe { libc::sigfillset(&mut all) };
    let (mut child, mut status) = (-1, 0);
    super::masking(&all, || {
        // Unlike `fork`, this runs no hooks and holds no descriptor open. With no exit signal there
        // is no `SIGCHLD`, and the program's own `wait` does not see the child.
        let flags = libc::CLONE_FILES as usize;
        // SAFETY: F1.
        child = unsafe { libc::syscall(libc::SYS_clone, flags, 0usize, 0usize, 0usize, 0usize) };
        if child == 0 {
            try_calls();
        }
    });
    super::check(child).ok()?;
    // SAFETY: L1.
    while unsafe { libc::waitpid(child as libc::pid_t, &mut status, libc::__WCLONE) } < 0 {
        if io::Error::last_os_error().kind() != io::ErrorKind::Interrupted {
            return None;
        }
    }
    Some(libc::WIFEXITED(status))
}

fn try_calls() -> ! {
    use libc::{
        SYS_sched_getattr, SYS_sched_setaffinity, SYS_sched_setattr, SYS_sched_setscheduler,
    };
    // SAFETY: F1. The pointers are null, so a call that the filter lets through fails.
    unsafe {
        // No core is dumped then, not even to a pipe, which ignores `RLIMIT_CORE`.
        super::prctl(libc::PR_SET_DUMPABLE, 0);
        let tid = libc::syscall(libc::SYS_gettid);
        for call in
            [SYS_sched_setaffinity, SYS_sched_getattr, SYS_sched_setattr, SYS_sched_setscheduler]
        {
            libc::syscall(call, tid, 0usize, 0usize, 0usize);
        }
        libc::_exit(0)
    }
}
