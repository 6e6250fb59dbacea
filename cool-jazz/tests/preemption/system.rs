//! Safe forms of the system calls that the tests make.
//!
//! S1. Every pointer passed is null where that is allowed, or to a live value of the expected type.
//! S2. All zeroes are a valid value of the C structures used here.
//! S3. What runs in a signal handler, or between `fork` and `exec`, is async-signal-safe.

#![allow(unsafe_code)]

use std::ffi::c_int;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, io, mem, ptr};

pub(crate) type Tid = libc::pid_t;

fn check(result: impl Into<i64>) -> io::Result<i64> {
    Some(result.into()).filter(|&result| result >= 0).ok_or_else(io::Error::last_os_error)
}

pub(crate) fn tid() -> Tid {
    // SAFETY: S1.
    unsafe { libc::gettid() }
}

/// The kernel threads of this process.
pub(crate) fn kernel_threads() -> Vec<Tid> {
    let entries = fs::read_dir("/proc/self/task").unwrap();
    entries.map(|entry| entry.unwrap().file_name().to_str().unwrap().parse().unwrap()).collect()
}

pub(crate) fn cpu_time(tid: Tid) -> Duration {
    // How the kernel numbers the clock of a kernel thread.
    let clock = !tid << 3 | 6;
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: S1.
    check(unsafe { libc::clock_gettime(clock, &mut time) }).unwrap();
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// The value of `name` in `status`, the text of a status file in `/proc`.
pub(crate) fn field(status: &str, name: &str) -> String {
    let value = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    value.unwrap().trim().to_owned()
}

pub(crate) fn status_of(tid: Tid, name: &str) -> String {
    field(&fs::read_to_string(format!("/proc/self/task/{tid}/status")).unwrap(), name)
}

pub(crate) fn is_asleep(tid: Tid) -> bool {
    status_of(tid, "State").starts_with('S')
}

/// The CPUs that the caller may use.
pub(crate) fn cpus() -> Vec<usize> {
    // SAFETY: S1 and S2; the indices are within the set.
    unsafe {
        let mut set: libc::cpu_set_t = mem::zeroed();
        check(libc::sched_getaffinity(0, size_of_val(&set), &mut set)).unwrap();
        (0..libc::CPU_SETSIZE as usize).filter(|&cpu| libc::CPU_ISSET(cpu, &set)).collect()
    }
}

pub(crate) fn confine_to(cpu: usize) {
    // SAFETY: S1 and S2; `CPU_SET` checks the index.
    unsafe {
        let mut set: libc::cpu_set_t = mem::zeroed();
        libc::CPU_SET(cpu, &mut set);
        check(libc::sched_setaffinity(0, size_of_val(&set), &set)).unwrap();
    }
}

/// The caller's real-time priority, or 0.
pub(crate) fn kernel_priority() -> c_int {
    let mut parameters = libc::sched_param { sched_priority: 0 };
    // SAFETY: S1.
    check(unsafe { libc::sched_getparam(0, &mut parameters) }).unwrap();
    parameters.sched_priority
}

pub(crate) fn may_take_kernel_priority(sched_priority: c_int) -> bool {
    let attempt = move || {
        let parameters = libc::sched_param { sched_priority };
        // SAFETY: S1.
        unsafe { libc::sched_setscheduler(0, libc::SCHED_RR, &parameters) == 0 }
    };
    std::thread::spawn(attempt).join().unwrap()
}

/// False if that is refused.
pub(crate) fn try_to_set_nice(nice: c_int) -> bool {
    // SAFETY: S1.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, nice) == 0 }
}

/// The caller's nice value, and the length of its slices where the kernel tells that.
pub(crate) fn nice_and_slice() -> (c_int, u64) {
    // SAFETY: S1 and S2.
    unsafe {
        let mut attributes: libc::sched_attr = mem::zeroed();
        let size = size_of_val(&attributes);
        check(libc::syscall(libc::SYS_sched_getattr, 0, &mut attributes, size, 0)).unwrap();
        (attributes.sched_nice, attributes.sched_runtime)
    }
}

pub(crate) fn take_batch_policy() {
    // SAFETY: S1.
    let result = unsafe {
        libc::sched_setscheduler(0, libc::SCHED_BATCH, &libc::sched_param { sched_priority: 0 })
    };
    assert_eq!(result, 0);
}

pub(crate) fn try_to_lock_memory() -> bool {
    // SAFETY: S1.
    unsafe { libc::mlockall(libc::MCL_CURRENT | libc::MCL_ONFAULT) == 0 }
}

/// Allows none of `resource`, and takes away the caller's privilege to exceed that.
pub(crate) fn forbid(resource: libc::__rlimit_resource_t) {
    const CAPABILITIES_VERSION_3: u32 = 0x2008_0522;
    let (header, no_capabilities) = ([CAPABILITIES_VERSION_3, 0], [0_u32; 6]);
    // SAFETY: S1.
    unsafe {
        check(libc::setrlimit(resource, &libc::rlimit { rlim_cur: 0, rlim_max: 0 })).unwrap();
        check(libc::syscall(libc::SYS_capset, &header, &no_capabilities)).unwrap();
    }
}

/// How many signals the handler of [`count_signals`] has had.
pub(crate) static SIGNALS: AtomicU32 = AtomicU32::new(0);

/// Installs a handler, with no `SA_RESTART`.
pub(crate) fn count_signals(signal: c_int) {
    extern "C" fn count(_: c_int) {
        SIGNALS.fetch_add(1, SeqCst);
    }
    // SAFETY: S1, S2 and S3.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = count as *const () as usize;
        check(libc::sigaction(signal, &action, ptr::null_mut())).unwrap();
    }
}

/// Installs a handler for `signal` that asks for `SIGUSR1` to be blocked while it runs, and counts
/// in [`SIGNALS`] only the calls in which that is so.
pub(crate) fn count_signals_that_mask_usr1(signal: c_int) {
    extern "C" fn count(_: c_int) {
        // SAFETY: S1, S2 and S3.
        let is_masked = unsafe {
            let mut mask: libc::sigset_t = mem::zeroed();
            libc::pthread_sigmask(libc::SIG_BLOCK, ptr::null(), &mut mask);
            libc::sigismember(&mask, libc::SIGUSR1) == 1
        };
        SIGNALS.fetch_add(is_masked.into(), SeqCst);
    }
    // SAFETY: S1, S2 and S3.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = count as *const () as usize;
        libc::sigaddset(&mut action.sa_mask, libc::SIGUSR1);
        check(libc::sigaction(signal, &action, ptr::null_mut())).unwrap();
    }
}

/// Has a timer send `signal` with `value` to the process, once and at once.
pub(crate) fn ring_timer(signal: c_int, value: usize) {
    // SAFETY: S1 and S2.
    unsafe {
        let (mut event, mut timer, mut times): (libc::sigevent, _, libc::itimerspec) =
            mem::zeroed();
        (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_SIGNAL, signal);
        event.sigev_value.sival_ptr = ptr::without_provenance_mut(value);
        times.it_value.tv_nsec = 1;
        check(libc::timer_create(libc::CLOCK_MONOTONIC, &mut event, &mut timer)).unwrap();
        check(libc::timer_settime(timer, 0, &times, ptr::null_mut())).unwrap();
    }
}

pub(crate) fn send_signal(tid: Tid, signal: c_int) {
    // SAFETY: S1.
    check(unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), tid, signal) }).unwrap();
}

/// Whether `signal` is in one of the caller's sets, such as `SigCgt` (handled) or `SigPnd` (pending).
pub(crate) fn is_signal_in(set: &str, signal: c_int) -> bool {
    u64::from_str_radix(&status_of(tid(), set), 16).unwrap() & 1 << (signal - 1) != 0
}

/// Runs `work` with `signal` blocked.
pub(crate) fn masking<R>(signal: c_int, work: impl FnOnce() -> R) -> R {
    // SAFETY: S1 and S2.
    let change = |how| unsafe {
        let mut set: libc::sigset_t = mem::zeroed();
        libc::sigaddset(&mut set, signal);
        libc::pthread_sigmask(how, &set, ptr::null_mut());
    };
    change(libc::SIG_BLOCK);
    let result = work();
    change(libc::SIG_UNBLOCK);
    result
}

/// One `poll`, which tells whether `source` became readable in time.
pub(crate) fn poll(source: impl AsFd, millis: c_int) -> io::Result<bool> {
    let mut entry =
        libc::pollfd { fd: source.as_fd().as_raw_fd(), events: libc::POLLIN, revents: 0 };
    // SAFETY: S1.
    check(unsafe { libc::poll(&mut entry, 1, millis) }).map(|ready| ready == 1)
}

#[allow(dead_code, reason = "another test binary uses it")]
pub(crate) fn send_urgent_byte(stream: impl AsFd) {
    let fd = stream.as_fd().as_raw_fd();
    // SAFETY: S1.
    assert_eq!(unsafe { libc::send(fd, b"!".as_ptr().cast(), 1, libc::MSG_OOB) }, 1);
}

/// False if there is none yet.
#[allow(dead_code, reason = "another test binary uses it")]
pub(crate) fn take_urgent_byte(stream: impl AsFd) -> bool {
    let (fd, mut byte) = (stream.as_fd().as_raw_fd(), [0_u8]);
    // SAFETY: S1.
    unsafe { libc::recv(fd, byte.as_mut_ptr().cast(), 1, libc::MSG_OOB) == 1 }
}

/// One `nanosleep`, of less than a second.
pub(crate) fn nanosleep(duration: Duration) -> io::Result<()> {
    let time = libc::timespec { tv_sec: 0, tv_nsec: duration.subsec_nanos().into() };
    // SAFETY: S1.
    check(unsafe { libc::nanosleep(&time, ptr::null_mut()) }).map(drop)
}

/// Makes `command` copy the process with `fork`, where it would have used `posix_spawn`.
pub(crate) fn force_fork(command: &mut Command) {
    // SAFETY: S3.
    unsafe { command.pre_exec(|| Ok(())) };
}

/// A System V semaphore that starts at zero.
pub(crate) struct Semaphore(c_int);

impl Semaphore {
    pub(crate) fn new() -> Semaphore {
        // SAFETY: S1.
        Semaphore(check(unsafe { libc::semget(libc::IPC_PRIVATE, 1, 0o600) }).unwrap() as c_int)
    }

    pub(crate) fn add(&self, sem_op: i16) {
        let mut operation = libc::sembuf { sem_num: 0, sem_op, sem_flg: 0 };
        // SAFETY: S1.
        while let Err(error) = check(unsafe { libc::semop(self.0, &mut operation, 1) }) {
            assert_eq!(error.kind(), io::ErrorKind::Interrupted);
        }
    }
}

impl Drop for Semaphore {
    fn drop(&mut self) {
        // SAFETY: S1.
        unsafe { libc::semctl(self.0, 0, libc::IPC_RMID) };
    }
}
