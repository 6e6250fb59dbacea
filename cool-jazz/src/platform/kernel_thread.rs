//! Where and how a kernel thread runs. A signal handler may call whatever takes a [`Tid`].

use std::io;
use std::os::unix::thread::JoinHandleExt;
use std::thread::JoinHandle;
use std::time::Duration;

use super::seccomp::unless_barred;

pub(crate) type Tid = libc::pid_t;

/// Stands for the calling kernel thread.
pub(crate) const CALLER: Tid = 0;

/// Children and new kernel threads start with the ordinary policy and slice, and lose a negative
/// nice value.
const RESET_ON_FORK: u64 = 1;

const SHORT_SLICE_NANOS: u64 = 100_000;

/// A set of CPUs.
#[derive(Clone, Copy)]
pub(crate) struct CpuSet(libc::cpu_set_t);

impl CpuSet {
    const CAPACITY: usize = libc::CPU_SETSIZE as usize;

    /// The CPUs that `tid` may use, unless the machine has more than a set can hold.
    pub(crate) fn of(tid: Tid) -> Option<CpuSet> {
        let mut cpus = CpuSet::none();
        // SAFETY: L1.
        let result = unsafe { libc::sched_getaffinity(tid, size_of::<CpuSet>(), &mut cpus.0) };
        (result == 0).then_some(cpus)
    }

    pub(crate) fn only(cpu: usize) -> CpuSet {
        let mut cpus = CpuSet::none();
        if cpu < CpuSet::CAPACITY {
            // SAFETY: L1; the index is within the set.
            unsafe { libc::CPU_SET(cpu, &mut cpus.0) };
        }
        cpus
    }

    pub(crate) fn contains(&self, cpu: usize) -> bool {
        // SAFETY: L1; the index is within the set.
        cpu < CpuSet::CAPACITY && unsafe { libc::CPU_ISSET(cpu, &self.0) }
    }

    pub(crate) fn count(&self) -> usize {
        // SAFETY: L1.
        unsafe { libc::CPU_COUNT(&self.0) as usize }
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = usize> {
        (0..CpuSet::CAPACITY).filter(move |&cpu| self.contains(cpu)).take(self.count())
    }

    /// Confines `tid` to these CPUs.
    pub(crate) fn set_affinity(&self, tid: Tid) -> io::Result<()> {
        unless_barred(|| {
            // SAFETY: L1.
            unsafe { libc::sched_setaffinity(tid, size_of::<CpuSet>(), &self.0) }.into()
        })
    }

    /// Gives the caller these CPUs, unless it has them. One that has asked for CPUs gets no more
    /// when its cpuset grows.
    pub(crate) fn adopt(&self) {
        if CpuSet::of(CALLER).as_ref() != Some(self) {
            let _ = self.set_affinity(CALLER);
        }
    }

    fn none() -> CpuSet {
        // SAFETY: L2.
        CpuSet(unsafe { std::mem::zeroed() })
    }
}

impl PartialEq for CpuSet {
    fn eq(&self, other: &CpuSet) -> bool {
        // SAFETY: L1.
        unsafe { libc::CPU_EQUAL(&self.0, &other.0) }
    }
}

pub(crate) fn tid() -> Tid {
    // SAFETY: L1; the call takes no pointer.
    unsafe { libc::syscall(libc::SYS_gettid) as Tid }
}

/// `None` if it has ended.
pub(crate) fn tid_of(kernel_thread: &JoinHandle<()>) -> Option<Tid> {
    // With musl the C type is a pointer, while the standard library's is always a number.
    let (handle, mut clock) = (kernel_thread.as_pthread_t() as libc::pthread_t, 0);
    // SAFETY: L1; the handle keeps the C library's record of the thread alive.
    let result = unsafe { libc::pthread_getcpuclockid(handle, &mut clock) };
    // The reverse of `cpu_time`'s encoding. Only recent C libraries tell the id outright. For an
    // ended thread musl gives no error, but the id that stands for the caller.
    Some(!(clock >> 3)).filter(|&tid| result == 0 && tid != CALLER)
}

pub(crate) fn current_cpu() -> Option<usize> {
    // SAFETY: L1; the call takes no pointer.
    usize::try_from(unsafe { libc::sched_getcpu() }).ok()
}

/// Runs `sleep`, whose timeout the kernel then does not delay, by 50 µs, to merge it with others. That
/// lasts no longer, since programs that a handler starts would inherit it.
pub(crate) fn without_timer_slack(sleep: impl FnOnce()) {
    // Zero stands for what the caller started with.
    let set = |nanos| super::prctl(libc::PR_SET_TIMERSLACK, nanos);
    set(1);
    sleep();
    set(0);
}

/// Whether the caller has started a program that has not been waited for.
pub(crate) fn has_children() -> bool {
    let flags = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT | libc::__WNOTHREAD;
    // SAFETY: L1 and L2.
    unsafe { libc::waitid(libc::P_ALL, 0, &mut std::mem::zeroed(), flags) == 0 }
}

/// Gives `tid` a real-time priority that nothing it starts inherits. The class is round
/// robin, so that a spinning kernel thread cannot shut out the one that it waits for.
pub(crate) fn set_real_time_priority(tid: Tid, priority: u8) -> io::Result<()> {
    // SAFETY: L2.
    let mut attributes: libc::sched_attr = unsafe { std::mem::zeroed() };
    (attributes.sched_policy, attributes.sched_priority) = (libc::SCHED_RR as u32, priority.into());
    attributes.sched_flags = RESET_ON_FORK;
    set_attributes(tid, attributes)
}

/// The real-time priority that a kernel thread started by the caller would have.
pub(crate) fn heritable_priority() -> Option<u8> {
    let attributes = attributes(CALLER).filter(|it| it.sched_flags & RESET_ON_FORK == 0)?;
    let is_real_time = matches!(attributes.sched_policy as i32, libc::SCHED_FIFO | libc::SCHED_RR);
    is_real_time.then_some(attributes.sched_priority as u8)
}

/// The highest real-time priority up to `most` that an ordinary kernel thread can be given. A process
/// that has inherited one may have no right to any.
pub(crate) fn highest_priority(most: u8) -> Option<u8> {
    let ask = move || {
        leave_real_time();
        (1..=most).rev().find(|&priority| set_real_time_priority(CALLER, priority).is_ok())
    };
    std::thread::Builder::new().spawn(ask).ok()?.join().ok()?
}

/// Gives the caller the ordinary policy, if it has inherited a real-time one.
pub(crate) fn leave_real_time() {
    if heritable_priority().is_some() {
        let _ = set_policy(libc::SCHED_OTHER);
    }
}

/// Puts the caller, and whatever it starts, beneath every ordinary kernel thread.
pub(crate) fn become_idle() -> io::Result<()> {
    set_policy(libc::SCHED_IDLE)
}

/// Gives `tid` short slices, with which kernels from 6.12 run it as soon as it wakes, or the usual ones.
/// False if that is refused, or its policy has none.
pub(crate) fn set_short_slices(tid: Tid, is_short: bool) -> bool {
    let Some(mut attributes) = ordinary_attributes(tid) else { return false };
    attributes.sched_runtime = if is_short { SHORT_SLICE_NANOS } else { 0 };
    // Otherwise what it starts must keep the nice value, and inherits the slices with it.
    if is_short && attributes.sched_nice >= 0 {
        attributes.sched_flags = RESET_ON_FORK;
    }
    set_attributes(tid, attributes).is_ok()
}

/// Sleeps for `duration`, or until a signal. `thread::sleep` would then go on for what is left, which
/// includes the timer slack, and so grows with each of a quick series of signals.
pub(crate) fn nap(duration: Duration) {
    let duration = super::timespec(duration.as_nanos() as u64);
    // SAFETY: L1.
    without_timer_slack(|| _ = unsafe { libc::nanosleep(&duration, std::ptr::null_mut()) });
}

/// Earlier kernels accept the request, and ignore it.
pub(crate) fn has_short_slices() -> bool {
    ordinary_attributes(CALLER).is_some_and(|it| it.sched_runtime == SHORT_SLICE_NANOS)
}

/// How long `tid`, a kernel thread of this process, has computed. `None` if it has ended.
pub(crate) fn cpu_time(tid: Tid) -> Option<Duration> {
    // The kernel's name for a thread's scheduler clock, as `pthread_getcpuclockid` makes it.
    super::read_clock(!tid << 3 | 6)
}

/// How much of that was in user code and how much in the kernel, as sampled at each tick.
pub(crate) fn user_and_system_time(tid: Tid) -> Option<[Duration; 2]> {
    let (user, all) = (super::read_clock(!tid << 3 | 5)?, super::read_clock(!tid << 3 | 4)?);
    Some([user, all.saturating_sub(user)])
}

/// Those of `tid`, if it has the ordinary policy.
fn ordinary_attributes(tid: Tid) -> Option<libc::sched_attr> {
    attributes(tid).filter(|it| it.sched_policy == libc::SCHED_OTHER as u32)
}

fn attributes(tid: Tid) -> Option<libc::sched_attr> {
    // SAFETY: L2.
    let mut attributes: libc::sched_attr = unsafe { std::mem::zeroed() };
    let size = size_of_val(&attributes);
    // SAFETY: L1.
    let read = || unsafe { libc::syscall(libc::SYS_sched_getattr, tid, &mut attributes, size, 0) };
    unless_barred(read).ok().map(|()| attributes)
}

/// For a policy that has no priorities. The caller keeps its nice value.
fn set_policy(policy: libc::c_int) -> io::Result<()> {
    // SAFETY: L1; the kernel's `sched_param` is one integer. The function in musl always fails.
    unless_barred(|| unsafe { libc::syscall(libc::SYS_sched_setscheduler, CALLER, policy, &0i32) })
}

fn set_attributes(tid: Tid, mut attributes: libc::sched_attr) -> io::Result<()> {
    attributes.size = size_of_val(&attributes) as u32;
    // SAFETY: L1.
    unless_barred(|| unsafe { libc::syscall(libc::SYS_sched_setattr, tid, &attributes, 0) })
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn a_kernel_threads_id_is_known_until_it_ends() {
        let ((tell, told), (end, ended)) = (mpsc::channel(), mpsc::channel::<()>());
        let kernel_thread = std::thread::spawn(move || {
            tell.send(tid()).unwrap();
            let _ = ended.recv();
        });
        let id = told.recv().unwrap();
        assert_eq!(tid_of(&kernel_thread), Some(id));
        drop(end);
        while tid_of(&kernel_thread) == Some(id) {
            std::thread::yield_now();
        }
        assert_eq!(tid_of(&kernel_thread), None);
    }
}
