//! A timer whose signal can interrupt no system call, with no wait for the kernel's tick.
//!
//! It is a perf event on a kernel thread's CPU time that leaves the kernel out, so it fires only if it
//! finds that thread in user code. Linux allows it unless `perf_event_paranoid` is over 2, as Debian's
//! and Ubuntu's is, or a system-call filter is in force. A signal handler may call everything here.

use std::ffi::c_int;
use std::io;
use std::os::fd::RawFd;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI32, AtomicUsize};
use std::time::Duration;

use super::kernel_thread::{CALLER, Tid};

/// Beyond this many, the descriptors are left to the program.
const MAX_OPEN: usize = 32;
/// Up to this many stay open while they are stopped, since opening and closing one takes 20 µs.
const MAX_KEPT: usize = 16;
const NONE: RawFd = -1;

const TYPE_SOFTWARE: u32 = 1;
const TASK_CLOCK: u64 = 1;
const DISABLED: u64 = 1;
const EXCLUDE_KERNEL_AND_HYPERVISOR: u64 = 1 << 5 | 1 << 6;
const CLOSE_ON_EXEC: libc::c_ulong = 1 << 3;
const IOCTL_ENABLE: libc::Ioctl = 0x2400;
const IOCTL_DISABLE: libc::Ioctl = 0x2401;
const IOCTL_PERIOD: libc::Ioctl = 0x4008_2404;
const F_SETSIG: c_int = 10;
const F_SETOWN_EX: c_int = 15;
const F_OWNER_TID: c_int = 0;

static OPEN: AtomicUsize = AtomicUsize::new(0);

/// The first version of `perf_event_attr`.
#[repr(C)]
#[derive(Default)]
struct Attributes {
    kind: u32,
    size: u32,
    config: u64,
    period: u64,
    formats: [u64; 2],
    flags: u64,
    unused: [u64; 2],
}

/// One kernel thread's. Whoever has swapped a descriptor out of a field is alone in using it.
pub(crate) struct UserTimer {
    open: AtomicI32,
    kept: AtomicI32,
    /// What its signals carry, even after that has been closed.
    last: AtomicI32,
}

/// While one exists, a timer starts in microseconds. The system's first takes milliseconds.
pub(crate) struct UserTimerSupport(RawFd);

impl UserTimer {
    pub(crate) fn new() -> UserTimer {
        UserTimer { open: NONE.into(), kept: NONE.into(), last: NONE.into() }
    }

    /// Signals `target` after each `period` of its CPU time, until this is stopped. False if it cannot.
    pub(crate) fn start(&self, target: Tid, signal: c_int, period: Duration) -> bool {
        let nanos = period.as_nanos() as u64;
        let running = self.open.swap(NONE, SeqCst);
        let mut event = if running != NONE { running } else { self.kept.swap(NONE, SeqCst) };
        // SAFETY: L1; the descriptor is this call's alone.
        let is_started = unsafe {
            if event != NONE {
                self.last.store(event, SeqCst);
                libc::ioctl(event, IOCTL_PERIOD, &nanos) == 0
                    && (running != NONE || libc::ioctl(event, IOCTL_ENABLE, 0) == 0)
            } else {
                let has_room = |open| (open < MAX_OPEN).then_some(open + 1);
                if OPEN.fetch_update(SeqCst, SeqCst, has_room).is_err() {
                    return false;
                }
                event = open(target, nanos);
                self.last.store(event, SeqCst);
                event != NONE
                    && libc::fcntl(event, F_SETOWN_EX, &[F_OWNER_TID, target]) == 0
                    && libc::fcntl(event, F_SETSIG, signal) == 0
                    && libc::fcntl(event, libc::F_SETFL, libc::O_ASYNC) == 0
                    && libc::ioctl(event, IOCTL_ENABLE, 0) == 0
            }
        };
        if !is_started {
            close(event);
            return false;
        }
        replace(&self.open, event);
        true
    }

    pub(crate) fn stop(&self) {
        let is_open = self.open.load(SeqCst) != NONE;
        match if is_open { self.open.swap(NONE, SeqCst) } else { NONE } {
            NONE => {}
            event if OPEN.load(SeqCst) > MAX_KEPT => close(event),
            event => {
                // SAFETY: L1; the descriptor is this call's alone.
                unsafe { libc::ioctl(event, IOCTL_DISABLE, 0) };
                replace(&self.kept, event);
            }
        }
    }

    /// Its kernel thread is about to end.
    pub(crate) fn delete(&self) {
        [&self.open, &self.kept].into_iter().for_each(|field| replace(field, NONE));
    }

    /// Whether a signal that names `descriptor` is from this.
    pub(crate) fn has_sent(&self, descriptor: RawFd) -> bool {
        self.last.load(SeqCst) == descriptor || self.open.load(SeqCst) == descriptor
    }
}

/// One may have been started for a kernel thread as that ended.
impl Drop for UserTimer {
    fn drop(&mut self) {
        self.delete();
    }
}

impl UserTimerSupport {
    pub(crate) fn new(signal: c_int) -> io::Result<UserTimerSupport> {
        // When the kernel cannot queue one it sends `SIGIO` instead, which ends the process.
        if signal >= libc::SIGRTMIN() {
            return Err(io::Error::other("the runtime's signal is a real-time one"));
        }
        // A filter may end the process for the attempt.
        if super::seccomp::has_filter() {
            return Err(io::Error::other("a system-call filter is in force"));
        }
        let event = open(CALLER, 1_000_000);
        super::check(event.into()).map(|()| UserTimerSupport(event))
    }
}

impl Drop for UserTimerSupport {
    fn drop(&mut self) {
        // SAFETY: L1; nothing else knows the descriptor.
        unsafe { libc::close(self.0) };
    }
}

fn open(target: Tid, period: u64) -> RawFd {
    let attributes = Attributes {
        kind: TYPE_SOFTWARE,
        size: size_of::<Attributes>() as u32,
        config: TASK_CLOCK,
        period,
        flags: DISABLED | EXCLUDE_KERNEL_AND_HYPERVISOR,
        ..Attributes::default()
    };
    let (any_cpu, no_group): (c_int, c_int) = (-1, -1);
    // SAFETY: L1.
    let event = unsafe {
        libc::syscall(
            libc::SYS_perf_event_open,
            &attributes,
            target,
            any_cpu,
            no_group,
            CLOSE_ON_EXEC,
        )
    };
    (event as RawFd).max(NONE)
}

fn replace(field: &AtomicI32, event: RawFd) {
    let old = field.swap(event, SeqCst);
    if old != NONE {
        close(old);
    }
}

fn close(event: RawFd) {
    OPEN.fetch_sub(1, SeqCst);
    if event != NONE {
        // SAFETY: L1; the descriptor is the caller's alone. A child that has a copy would keep it going.
        unsafe {
            libc::ioctl(event, IOCTL_DISABLE, 0);
            libc::close(event);
        }
    }
}
