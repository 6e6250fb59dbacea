//! What `/proc` tells. Asking about a kernel thread of this process does not allocate.

use std::io::Write;
use std::time::Duration;

use super::kernel_thread::Tid;

/// From its `stat`.
pub(crate) struct Whereabouts {
    /// It waits in the kernel.
    pub(crate) is_asleep: bool,
    /// Where it runs, or last did.
    pub(crate) cpu: usize,
}

pub(crate) fn whereabouts(tid: Tid) -> Option<Whereabouts> {
    let mut buffer = [0; 1024];
    let text = read(tid, "stat", &mut buffer)?;
    // The state follows the name, which is in parentheses and may contain them.
    let rest = text.get(text.iter().rposition(|&byte| byte == b')')? + 2..)?;
    let mut fields = str::from_utf8(rest).ok()?.split(' ');
    let is_asleep = matches!(fields.next()?, "S" | "D");
    Some(Whereabouts { is_asleep, cpu: fields.nth(35)?.parse().ok()? })
}

/// Whether it sleeps on a futex, as a waiter for any lock in the process does.
pub(crate) fn waits_for_futex(tid: Tid) -> Option<bool> {
    let mut buffer = [0; 16];
    let number = str::from_utf8(read(tid, "syscall", &mut buffer)?).ok()?.split(' ').next()?;
    Some(number.parse() == Ok(libc::SYS_futex))
}

/// How often it has given up its CPU of its own accord.
pub(crate) fn sleeps(tid: Tid) -> Option<u64> {
    let mut buffer = [0; 4096];
    let mut lines = read(tid, "status", &mut buffer)?.rsplit(|&byte| byte == b'\n');
    let count = lines.find_map(|line| line.strip_prefix(b"voluntary_ctxt_switches:\t"))?;
    str::from_utf8(count).ok()?.parse().ok()
}

/// For how much of each second the kernel stops real-time threads that would use all of a CPU.
pub(crate) fn real_time_throttle() -> Option<Duration> {
    // No limit is written as -1.
    let micros = |file| std::fs::read_to_string(file).ok()?.trim().parse::<u32>().ok();
    let period = micros("/proc/sys/kernel/sched_rt_period_us")?;
    let stopped = period.checked_sub(micros("/proc/sys/kernel/sched_rt_runtime_us")?)?;
    (stopped > 0).then(|| Duration::from_secs(stopped.into()) / period)
}

/// How many CPUs are `wanted`, and for how long they have been idle in all. What a hypervisor takes is not idle.
pub(crate) fn idle_time(wanted: impl Fn(usize) -> bool) -> Option<(u32, Duration)> {
    // The file counts in hundredths of a second on every architecture that we run on.
    const UNIT: Duration = Duration::from_millis(10);
    let (text, mut cpus, mut units) = (std::fs::read_to_string("/proc/stat").ok()?, 0, 0);
    for line in text.lines().filter_map(|line| line.strip_prefix("cpu")).skip(1) {
        let numbers =
            line.split(' ').map(|it| it.parse::<u64>().ok()).collect::<Option<Vec<_>>>()?;
        let [cpu, _user, _nice, _system, idle, io_wait, ..] = numbers[..] else { return None };
        if wanted(cpu as usize) {
            (cpus, units) = (cpus + 1, units + idle + io_wait);
        }
    }
    Some((cpus, Duration::from_millis(units * UNIT.as_millis() as u64)))
}

fn read<'a>(tid: Tid, name: &str, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    let mut path = [0u8; 48];
    write!(&mut path[..], "/proc/self/task/{tid}/{name}").ok()?;
    // SAFETY: L1; the path is shorter than its buffer, so it ends in a zero.
    let file = unsafe { libc::open(path.as_ptr().cast(), libc::O_RDONLY | libc::O_CLOEXEC) };
    if file < 0 {
        return None;
    }
    // SAFETY: L1; the descriptor is the one just opened, and nothing else knows it.
    let length = unsafe {
        let length = libc::read(file, buffer.as_mut_ptr().cast(), buffer.len());
        libc::close(file);
        length
    };
    buffer.get(..usize::try_from(length).ok()?)
}

#[test]
fn a_kernel_thread_that_waits_for_a_lock_is_told_from_one_that_computes() {
    use super::kernel_thread;

    let (me, lock) = (kernel_thread::tid(), std::sync::Mutex::new(()));
    assert!(!whereabouts(me).unwrap().is_asleep);
    assert!(kernel_thread::CpuSet::of(me).unwrap().contains(whereabouts(me).unwrap().cpu));
    std::thread::scope(|scope| {
        let (_held, (tell, told), lock) = (lock.lock(), std::sync::mpsc::channel(), &lock);
        scope.spawn(move || (tell.send(kernel_thread::tid()), lock.lock().is_ok()));
        let waiter = told.recv().unwrap();
        while !whereabouts(waiter).unwrap().is_asleep || waits_for_futex(waiter) != Some(true) {
            std::thread::yield_now();
        }
        assert!(sleeps(waiter).unwrap() > 0);
    });
}
