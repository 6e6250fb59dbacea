//! Where and how a kernel thread runs. A signal handler may call whatever takes a [`Tid`].

use std::io::{self, Write};
use std::os::unix::thread::JoinHandleExt;
use std::thread::JoinHandle;

use super::check;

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

    /// The CPUs that the caller may use, unless the machine has more than a set can hold.
    pub(crate) fn allowed() -> Option<CpuSet> {
        let mut cpus = CpuSet::none();
        // SAFETY: L1.
        let result = unsafe { libc::sched_getaffinity(CALLER, size_of::<CpuSet>(), &mut cpus.0) };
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
        (0..CpuSet::CAPACITY).filter(|&cpu| self.contains(cpu)).count()
    }

    /// Confines `tid` to these CPUs.
    pub(crate) fn set_affinity(&self, tid: Tid) -> io::Result<()> {
        // SAFETY: L1.
        check(unsafe { libc::sched_setaffinity(tid, size_of::<CpuSet>(), &self.0) }.into())
    }

    fn none() -> CpuSet {
        // SAFETY: L2.
        CpuSet(unsafe { std::mem::zeroed() })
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

/// Stops the kernel from delaying the caller's timeouts, by 50 µs, to merge them.
pub(crate) fn remove_timer_slack() {
    // SAFETY: L1; the call takes no pointer.
    unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, 1 as libc::c_ulong) };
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

/// Asks for short slices, with which kernels from 6.12 run the caller soon after it wakes. It does
/// nothing under a real-time policy.
pub(crate) fn ask_for_short_slices() {
    let Some(mut attributes) = ordinary_attributes() else { return };
    attributes.sched_runtime = SHORT_SLICE_NANOS;
    // Otherwise what it starts must keep the nice value, and gives up the slices by itself.
    if attributes.sched_nice >= 0 {
        attributes.sched_flags = RESET_ON_FORK;
    }
    // Without it the caller merely wakes later.
    let _ = set_attributes(CALLER, attributes);
}

/// Undoes an inherited [`ask_for_short_slices`].
pub(crate) fn give_up_short_slices() {
    if let Some(attributes) = ordinary_attributes()
        && attributes.sched_runtime == SHORT_SLICE_NANOS
    {
        // With them the caller is merely switched more often.
        let _ = set_attributes(CALLER, libc::sched_attr { sched_runtime: 0, ..attributes });
    }
}

/// How long `tid`, a kernel thread of this process, has computed. `None` if it has ended.
pub(crate) fn cpu_time(tid: Tid) -> Option<std::time::Duration> {
    // The kernel's name for a thread's scheduler clock, as `pthread_getcpuclockid` makes it.
    super::read_clock(!tid << 3 | 6)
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

/// The caller's, if it has the ordinary policy.
fn ordinary_attributes() -> Option<libc::sched_attr> {
    // SAFETY: L2.
    let mut attributes: libc::sched_attr = unsafe { std::mem::zeroed() };
    let size = size_of_val(&attributes);
    // SAFETY: L1.
    let read = unsafe { libc::syscall(libc::SYS_sched_getattr, CALLER, &mut attributes, size, 0) };
    (read == 0 && attributes.sched_policy == libc::SCHED_OTHER as u32).then_some(attributes)
}

fn set_attributes(tid: Tid, mut attributes: libc::sched_attr) -> io::Result<()> {
    attributes.size = size_of_val(&attributes) as u32;
    // SAFETY: L1.
    check(unsafe { libc::syscall(libc::SYS_sched_setattr, tid, &attributes, 0) })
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
