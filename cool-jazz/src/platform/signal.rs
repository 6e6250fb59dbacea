//! The preemption signal, and the timers that raise it.
//!
//! G1. The kernel passes a handler installed with `SA_SIGINFO` a valid `siginfo_t` and
//!     `ucontext_t`, which live until it returns.
//! G2. A handler that was installed before ours is called as its own flags say.
//! G3. A kernel thread's value for `CALLBACK` is null, or points to a callback that a call of
//!     [`receiving`] further up its stack still holds.

use std::ffi::{c_int, c_void};
use std::io;
use std::sync::OnceLock;
use std::time::Duration;

use sched_policies::Time;

use super::kernel_thread::Tid;
use super::{check, masking, timespec};

/// The signal that preempts, unless the builder is given another.
pub(crate) const DEFAULT: c_int = libc::SIGURG;

/// What is called on a signal that may be from one of our timers, and told whether that has found the
/// thread in the C library's allocator. It tells whether the signal was ours.
pub(crate) type TimerCallback<'a> = &'a dyn Fn(Sender, bool) -> bool;

/// In glibc and musl, all the allocator's code lies this near to `malloc`.
const ALLOCATOR_REACH: usize = 24 << 10;

#[derive(Clone, Copy)]
pub(crate) enum Sender {
    /// It is ours. With `has_hit_call`, it may have made a system call fail.
    Timer { clock: Clock, has_hit_call: bool },
    /// A descriptor that has become readable, as a [`UserTimer`](super::UserTimer)'s does.
    Descriptor(c_int),
}

/// The start of a `siginfo_t` with the code [`POLL_IN`].
#[repr(C)]
struct PollInfo {
    header: [c_int; 3],
    band: libc::c_long,
    descriptor: c_int,
}

const POLL_IN: c_int = 1;

/// Where each kernel thread has its callback. In a library that `dlopen` has loaded, reading a
/// thread-local can call `malloc`, which `pthread_getspecific` never does.
static CALLBACK: OnceLock<Option<libc::pthread_key_t>> = OnceLock::new();

/// What a timer measures.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Clock {
    Monotonic,
    /// The CPU time of the timer's creator, which stands still while that waits in the kernel.
    Cpu,
}

impl Clock {
    /// What its timers send with the signal, to tell it from any other use of the same number. It
    /// is an address of ours, so that another copy of this crate in the process has other cookies.
    fn cookie(self) -> usize {
        INSTALLED.as_ptr().addr() + self as usize
    }

    fn from_cookie(value: usize) -> Option<Clock> {
        [Clock::Monotonic, Clock::Cpu].into_iter().find(|clock| clock.cookie() == value)
    }

    fn id(self) -> libc::clockid_t {
        match self {
            Clock::Monotonic => libc::CLOCK_MONOTONIC,
            Clock::Cpu => libc::CLOCK_THREAD_CPUTIME_ID,
        }
    }
}

struct Installed {
    previous: libc::sigaction,
}

static INSTALLED: [OnceLock<Installed>; 65] = [const { OnceLock::new() }; 65];

/// Whether a handler for `signal` can do no harm: it reports no fault and controls no job.
pub(crate) fn is_usable(signal: c_int) -> bool {
    use libc::{SIGALRM, SIGIO, SIGPROF, SIGURG, SIGUSR1, SIGUSR2, SIGVTALRM, SIGWINCH};
    [SIGURG, SIGUSR1, SIGUSR2, SIGALRM, SIGVTALRM, SIGPROF, SIGWINCH, SIGIO].contains(&signal)
        || (libc::SIGRTMIN()..=libc::SIGRTMAX().min(64)).contains(&signal)
}

/// Handles the [usable](is_usable) `signal` for the rest of the process's life. What does not come
/// from our timers goes to the handler that was there before, if there was one.
pub(crate) fn install(signal: c_int) -> io::Result<()> {
    let key = CALLBACK.get_or_init(|| {
        let mut key = 0;
        // SAFETY: L1.
        (unsafe { libc::pthread_key_create(&mut key, None) } == 0).then_some(key)
    });
    key.ok_or_else(|| io::Error::other("the process has used up its thread-specific keys"))?;
    let mut is_first = false;
    INSTALLED[signal as usize].get_or_init(|| {
        is_first = true;
        Installed { previous: action_of(signal) }
    });
    let present = action_of(signal).sa_sigaction;
    if present == handler as *const () as usize {
        return Ok(());
    }
    let previous = INSTALLED[signal as usize].get().map(|it| it.previous.sa_sigaction);
    if !is_first && previous != Some(present) {
        return Err(io::Error::other("the program has put a handler of its own on the signal"));
    }
    // SAFETY: L2.
    let mut action: libc::sigaction = unsafe { std::mem::zeroed() };
    action.sa_sigaction = handler as *const () as usize;
    // On the alternate stack, so that a nearly full stack needs no room for the signal's frame.
    action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART | libc::SA_ONSTACK;
    // SAFETY: L1, and `handler` has the signature that `SA_SIGINFO` promises.
    check(unsafe { libc::sigaction(signal, &action, std::ptr::null_mut()) }.into())
}

/// Whether any runtime of the process has taken `signal`.
pub(crate) fn is_installed(signal: c_int) -> bool {
    installed(signal).is_some()
}

/// Whether our handler is the one on `signal` now.
pub(crate) fn is_ours(signal: c_int) -> bool {
    action_of(signal).sa_sigaction == handler as *const () as usize
}

/// Runs `work`, during which the signals of the caller's timers go to `callback`. That must be
/// async-signal-safe, and use no thread-local.
pub(crate) fn receiving(callback: TimerCallback<'_>, work: impl FnOnce()) {
    struct Reset(libc::pthread_key_t);

    impl Drop for Reset {
        fn drop(&mut self) {
            // SAFETY: L1; the key has been created.
            unsafe { libc::pthread_setspecific(self.0, std::ptr::null()) };
        }
    }

    let Some(&Some(key)) = CALLBACK.get() else { return work() };
    let _reset = Reset(key);
    // SAFETY: L1; the key has been created, and `_reset` upholds G3.
    if unsafe { libc::pthread_setspecific(key, (&raw const callback).cast()) } != 0 {
        std::alloc::handle_alloc_error(std::alloc::Layout::new::<TimerCallback<'_>>());
    }
    work();
}

/// Lets `signal` reach the caller, whatever mask it has inherited.
pub(crate) fn unblock(signal: c_int) {
    // SAFETY: L1 and L2.
    unsafe {
        let mut set: libc::sigset_t = std::mem::zeroed();
        libc::sigaddset(&mut set, signal);
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &set, std::ptr::null_mut());
    }
}

/// Names a POSIX timer that signals one kernel thread. A signal handler may set it. Setting one
/// that has been deleted fails harmlessly.
#[derive(Clone, Copy)]
pub(crate) struct PosixTimer(pub(crate) c_int);

impl PosixTimer {
    pub(crate) fn new(clock: Clock, signal: c_int, target: Tid) -> io::Result<PosixTimer> {
        // SAFETY: L2.
        let (mut event, mut id): (libc::sigevent, c_int) = (unsafe { std::mem::zeroed() }, 0);
        (event.sigev_notify, event.sigev_notify_thread_id) = (libc::SIGEV_THREAD_ID, target);
        event.sigev_signo = signal;
        event.sigev_value.sival_ptr = std::ptr::without_provenance_mut(clock.cookie());
        // SAFETY: L1.
        check(unsafe { libc::syscall(libc::SYS_timer_create, clock.id(), &event, &mut id) })?;
        Ok(PosixTimer(id))
    }

    /// Fires once at `at`, which may have passed, or never.
    pub(crate) fn fire_at(self, at: Time) {
        self.set(libc::TIMER_ABSTIME, if at == Time::NEVER { 0 } else { at.as_nanos().max(1) });
    }

    pub(crate) fn fire_after(self, duration: Duration) {
        self.set(0, duration.as_nanos() as u64);
    }

    pub(crate) fn delete(self) {
        // SAFETY: L1; the call takes no pointer.
        unsafe { libc::syscall(libc::SYS_timer_delete, self.0) };
    }

    fn set(self, flags: c_int, nanos: u64) {
        let spec = libc::itimerspec { it_interval: timespec(0), it_value: timespec(nanos) };
        // SAFETY: L1.
        unsafe { libc::syscall(libc::SYS_timer_settime, self.0, flags, &spec, 0usize) };
    }
}

fn installed(signal: c_int) -> Option<&'static Installed> {
    INSTALLED.get(signal as usize)?.get()
}

fn action_of(signal: c_int) -> libc::sigaction {
    // SAFETY: L1 and L2.
    unsafe {
        let mut action = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action);
        action
    }
}

extern "C" fn handler(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    let Some(Installed { previous }) = installed(signal) else { return };
    // SAFETY: G1.
    let machine = unsafe { &(*context.cast::<libc::ucontext_t>()).uc_mcontext };
    let is_allocating =
        program_counter(machine).abs_diff(libc::malloc as *const () as usize) < ALLOCATOR_REACH;
    // SAFETY: G1; a signal with that code carries a value.
    let value = unsafe { ((*info).si_code == libc::SI_TIMER).then(|| (*info).si_value()) };
    if let Some(clock) = value.and_then(|value| Clock::from_cookie(value.sival_ptr.addr())) {
        let has_hit_call = result_register(machine) == -i64::from(libc::EINTR);
        call_back(Sender::Timer { clock, has_hit_call }, is_allocating);
        return;
    }
    // SAFETY: G1; a signal with that code carries a descriptor.
    let descriptor =
        unsafe { ((*info).si_code == POLL_IN).then(|| (*info.cast::<PollInfo>()).descriptor) };
    if descriptor.is_some_and(|it| call_back(Sender::Descriptor(it), is_allocating)) {
        return;
    }
    type PreviousHandler = extern "C" fn(c_int);
    type PreviousInfoHandler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);
    // Its mask is not part of our own action, where it would last for as long as a handler is parked.
    match previous.sa_sigaction {
        libc::SIG_DFL | libc::SIG_IGN => {}
        address if previous.sa_flags & libc::SA_SIGINFO != 0 => {
            // SAFETY: G2.
            let with_info = unsafe { std::mem::transmute::<usize, PreviousInfoHandler>(address) };
            masking(&previous.sa_mask, || with_info(signal, info, context));
        }
        address => {
            // SAFETY: G2.
            let plain = unsafe { std::mem::transmute::<usize, PreviousHandler>(address) };
            masking(&previous.sa_mask, || plain(signal));
        }
    }
}

fn call_back(sender: Sender, is_allocating: bool) -> bool {
    let Some(&Some(key)) = CALLBACK.get() else { return false };
    // SAFETY: G3.
    let callback = unsafe { libc::pthread_getspecific(key).cast::<TimerCallback<'_>>().as_ref() };
    callback.is_some_and(|callback| super::keeping_errno(|| callback(sender, is_allocating)))
}

#[cfg(target_arch = "x86_64")]
fn program_counter(machine: &libc::mcontext_t) -> usize {
    machine.gregs[libc::REG_RIP as usize] as usize
}

#[cfg(target_arch = "aarch64")]
fn program_counter(machine: &libc::mcontext_t) -> usize {
    machine.pc as usize
}

#[cfg(target_arch = "x86_64")]
fn result_register(machine: &libc::mcontext_t) -> i64 {
    machine.gregs[libc::REG_RAX as usize]
}

#[cfg(target_arch = "aarch64")]
fn result_register(machine: &libc::mcontext_t) -> i64 {
    machine.regs[0] as i64
}
