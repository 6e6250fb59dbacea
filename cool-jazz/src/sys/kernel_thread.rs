//! Where and how a kernel thread runs. A signal handler may call whatever takes a [`Tid`].

use std::io::{self, Write};

use super::check;

pub(crate) type Tid = libc::pid_t;

/// Stands for the calling kernel thread.
pub(crate) const CALLER: Tid = 0;

/// Children and new kernel threads start with the ordinary policy.
const RESET_ON_FORK: u64 = 1;

/// A set of CPUs.
#[derive(Clone, Copy)]
pub(crate) struct Cpus(libc::cpu_set_t);

impl Cpus {
    const MOST: usize = libc::CPU_SETSIZE as usize;

    /// The CPUs that the caller may use, unless the machine has more than a set can hold.
    pub(crate) fn allowed() -> Option<Cpus> {
        let mut cpus = Cpus::none();
        // SAFETY: L1.
        let result = unsafe { libc::sched_getaffinity(CALLER, size_of::<Cpus>(), &mut cpus.0) };
        (result == 0).then_some(cpus)
    }

    pub(crate) fn only(cpu: usize) -> Cpus {
        let mut cpus = Cpus::none();
        if cpu < Cpus::MOST {
            // SAFETY: L1; the index is within the set.
            unsafe { libc::CPU_SET(cpu, &mut cpus.0) };
        }
        cpus
    }

    pub(crate) fn contains(&self, cpu: usize) -> bool {
        // SAFETY: L1; the index is within the set.
        cpu < Cpus::MOST && unsafe { libc::CPU_ISSET(cpu, &self.0) }
    }

    pub(crate) fn count(&self) -> usize {
        (0..Cpus::MOST).filter(|&cpu| self.contains(cpu)).count()
    }

    /// Confines `tid` to these CPUs.
    pub(crate) fn confine(&self, tid: Tid) -> io::Result<()> {
        // SAFETY: L1.
        check(unsafe { libc::sched_setaffinity(tid, size_of::<Cpus>(), &self.0) }.into())
    }

    fn none() -> Cpus {
        // SAFETY: L2.
        Cpus(unsafe { std::mem::zeroed() })
    }
}

pub(crate) fn tid() -> Tid {
    // SAFETY: L1; the call takes no pointer.
    unsafe { libc::syscall(libc::SYS_gettid) as Tid }
}

pub(crate) fn current_cpu() -> Option<usize> {
    // SAFETY: L1; the call takes no pointer.
    usize::try_from(unsafe { libc::sched_getcpu() }).ok()
}

/// Stops the kernel from delaying the caller's timeouts, by 50 µs, to merge them.
pub(crate) fn remove_timer_slack() {
    // SAFETY: L1; the call takes no pointer.
    unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, 1 as libc::c_ulong) };
}

/// Gives the caller a real-time priority that nothing it starts inherits. The class is round
/// robin, so that a spinning kernel thread cannot shut out the one that it waits for.
pub(crate) fn set_real_time_priority(priority: u8) -> io::Result<()> {
    // SAFETY: L2.
    let mut attributes: libc::sched_attr = unsafe { std::mem::zeroed() };
    (attributes.sched_policy, attributes.sched_priority) = (libc::SCHED_RR as u32, priority.into());
    attributes.sched_flags = RESET_ON_FORK;
    set_attributes(attributes)
}

/// Asks for short slices, with which kernels from 6.12 run the caller soon after it wakes.
pub(crate) fn ask_for_short_slices() {
    // SAFETY: L2.
    let mut attributes: libc::sched_attr = unsafe { std::mem::zeroed() };
    let size = size_of_val(&attributes);
    // SAFETY: L1.
    let read = unsafe { libc::syscall(libc::SYS_sched_getattr, CALLER, &mut attributes, size, 0) };
    if read == 0 && attributes.sched_policy == libc::SCHED_OTHER as u32 {
        (attributes.sched_runtime, attributes.sched_flags) = (100_000, RESET_ON_FORK);
        // Without it the caller merely wakes later.
        let _ = set_attributes(attributes);
    }
}

/// How long `tid`, a kernel thread of this process, has computed. `None` if it has ended.
pub(crate) fn cpu_time(tid: Tid) -> Option<std::time::Duration> {
    // The kernel's name for a thread's scheduler clock, as `pthread_getcpuclockid` makes it.
    let (clock, mut time) = (!tid << 3 | 6, super::timespec(0));
    // SAFETY: L1.
    let is_read = unsafe { libc::clock_gettime(clock, &mut time) } == 0;
    is_read.then(|| std::time::Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

/// Whether `tid`, a kernel thread of this process, waits in the kernel. `None` without `/proc`.
pub(crate) fn is_asleep(tid: Tid) -> Option<bool> {
    let (mut path, mut text) = ([0u8; 48], [0u8; 48]);
    write!(&mut path[..], "/proc/self/task/{tid}/stat").ok()?;
    // SAFETY: L1; the path is shorter than its buffer, so it ends in a zero.
    let file = unsafe { libc::open(path.as_ptr().cast(), libc::O_RDONLY | libc::O_CLOEXEC) };
    if file < 0 {
        return None;
    }
    // SAFETY: L1; the descriptor is the one just opened, and nothing else knows it.
    unsafe {
        libc::read(file, text.as_mut_ptr().cast(), text.len());
        libc::close(file);
    }
    // The state follows the name, which is in parentheses and may contain them.
    let state = text.get(text.iter().rposition(|&byte| byte == b')')? + 2)?;
    Some(matches!(state, b'S' | b'D'))
}

fn set_attributes(mut attributes: libc::sched_attr) -> io::Result<()> {
    attributes.size = size_of_val(&attributes) as u32;
    // SAFETY: L1.
    check(unsafe { libc::syscall(libc::SYS_sched_setattr, CALLER, &attributes, 0) })
}
