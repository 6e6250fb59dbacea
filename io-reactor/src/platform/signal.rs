//! The signal handler, which is installed for as long as somebody listens.
//!
//! The handler stamps the signal's arrival and writes to one eventfd, which nobody reads. Each write
//! is an edge for every listener, so the handler needs no list of them.
//!
//! Y4. The handler is async-signal-safe. It uses atomics, `write`, `sigaction`, `signal`, `raise`
//!     and the earlier handler, leaves `errno` as it was, and cannot panic.
//! Y5. `SignalSlot::plain` and `SignalSlot::with_info` are each zero or the address of a handler of
//! their type.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::FromRawFd;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::{mem, ptr};

use libc::{SIG_DFL, SIG_IGN, c_int, c_void, siginfo_t};

use super::check;
use crate::lock::HostLock;

type SaHandler = extern "C" fn(c_int);
type SaSigaction = extern "C" fn(c_int, *mut siginfo_t, *mut c_void);

/// By signal number.
static SLOTS: [SignalSlot; 65] = [const { SignalSlot::new() }; 65];
static LAST_STAMP: AtomicU64 = AtomicU64::new(0);
static EVENTS: OnceLock<File> = OnceLock::new();

struct SignalSlot {
    /// The stamp of the latest arrival.
    stamp: AtomicU64,
    /// The earlier handler, by its type.
    plain: AtomicUsize,
    with_info: AtomicUsize,
    /// Nobody listens, but a later handler has kept us from putting the default action back.
    must_restore_default: AtomicBool,
    /// The handler never takes it.
    state: HostLock<SignalState>,
}

struct SignalState {
    subscriptions: usize,
    /// The action that ours has replaced, until that is put back.
    earlier: Option<libc::sigaction>,
}

/// While it lives, arrivals of one signal are stamped.
#[derive(Debug)]
pub(crate) struct Subscription {
    signal: c_int,
    seen: u64,
}

impl Subscription {
    /// `signal` is at most `SIGRTMAX`.
    pub(crate) fn new(signal: c_int) -> io::Result<Subscription> {
        let slot = &SLOTS[signal as usize];
        let (mut state, seen) = (slot.state.lock(), slot.stamp.load(SeqCst));
        let present = action_of(signal)?;
        slot.must_restore_default.store(false, SeqCst);
        // A later handler calls ours. If ours went on top again, each would call the other for ever.
        let is_in_chain = state.earlier.is_some_and(|earlier| {
            ![SIG_DFL, SIG_IGN, earlier.sa_sigaction].contains(&present.sa_sigaction)
        });
        if !is_in_chain && !is_ours(&present) {
            slot.install(signal, present)?;
            state.earlier = Some(present);
        }
        state.subscriptions += 1;
        Ok(Subscription { signal, seen })
    }

    /// The stamp of an arrival that has yet to be taken. A later arrival has a higher one.
    pub(crate) fn pending(&self) -> Option<u64> {
        Some(SLOTS[self.signal as usize].stamp.load(SeqCst)).filter(|&stamp| stamp > self.seen)
    }

    /// Takes all arrivals so far, and gives the signal.
    pub(crate) fn take(&mut self) -> c_int {
        self.seen = self.pending().unwrap_or(self.seen);
        self.signal
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let slot = &SLOTS[self.signal as usize];
        let mut state = slot.state.lock();
        state.subscriptions -= 1;
        let (0, Some(earlier)) = (state.subscriptions, state.earlier) else { return };
        if is_handled_by_us(self.signal) {
            // SAFETY: Y1; the kernel gave us this action.
            unsafe { libc::sigaction(self.signal, &earlier, ptr::null_mut()) };
            state.earlier = None;
        } else {
            slot.must_restore_default.store(earlier.sa_sigaction == SIG_DFL, SeqCst);
        }
    }
}

/// The highest number that a signal can have.
pub(crate) fn highest() -> c_int {
    libc::SIGRTMAX()
}

/// A descriptor that has an edge after each arrival of any signal that is listened for.
pub(crate) fn events() -> io::Result<File> {
    if let Some(events) = EVENTS.get() {
        return events.try_clone();
    }
    // SAFETY: Y1; the call takes no pointer.
    let fd = check(unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) })?;
    // SAFETY: Y3.
    let events = unsafe { File::from_raw_fd(fd) };
    EVENTS.get_or_init(|| events).try_clone()
}

/// A signalfd for those of `signals` that the caller has blocked, if there are any. They may be
/// blocked in every kernel thread, as a mask is inherited, and then never reach the handler.
pub(crate) fn blocked(signals: impl Iterator<Item = c_int>) -> io::Result<Option<File>> {
    // SAFETY: Y1, Y2 and Y3.
    unsafe {
        let (mut mask, mut wanted): (libc::sigset_t, libc::sigset_t) = mem::zeroed();
        libc::pthread_sigmask(libc::SIG_BLOCK, ptr::null(), &mut mask);
        let mut is_any = false;
        for signal in signals.filter(|&signal| libc::sigismember(&mask, signal) == 1) {
            is_any |= libc::sigaddset(&mut wanted, signal) == 0;
        }
        let open = || check(libc::signalfd(-1, &wanted, libc::SFD_CLOEXEC | libc::SFD_NONBLOCK));
        Ok(is_any.then(open).transpose()?.map(|fd| File::from_raw_fd(fd)))
    }
}

/// Takes one signal from the descriptor of [`blocked`], and tells all its listeners.
pub(crate) fn forward_blocked(mut blocked: &File) -> io::Result<()> {
    let mut record = [0; size_of::<libc::signalfd_siginfo>()];
    blocked.read_exact(&mut record)?;
    let [a, b, c, d, ..] = record;
    SLOTS[u32::from_ne_bytes([a, b, c, d]) as usize].note_arrival();
    Ok(())
}

impl SignalSlot {
    const fn new() -> SignalSlot {
        SignalSlot {
            stamp: AtomicU64::new(0),
            plain: AtomicUsize::new(0),
            with_info: AtomicUsize::new(0),
            must_restore_default: AtomicBool::new(false),
            state: HostLock::new(SignalState { subscriptions: 0, earlier: None }),
        }
    }

    fn install(&self, signal: c_int, earlier: libc::sigaction) -> io::Result<()> {
        let address = Some(earlier.sa_sigaction).filter(|it| ![SIG_DFL, SIG_IGN].contains(it));
        let takes_info = earlier.sa_flags & libc::SA_SIGINFO != 0;
        self.plain.store(address.filter(|_| !takes_info).unwrap_or(0), SeqCst);
        self.with_info.store(address.filter(|_| takes_info).unwrap_or(0), SeqCst);
        // The mask and the stack stay as the earlier handler expects them.
        let mut action = earlier;
        action.sa_sigaction = handle as SaSigaction as usize;
        action.sa_flags = earlier.sa_flags & libc::SA_ONSTACK | libc::SA_SIGINFO | libc::SA_RESTART;
        // SAFETY: Y1 and Y4.
        check(unsafe { libc::sigaction(signal, &action, ptr::null_mut()) }).map(drop)
    }

    fn note_arrival(&self) {
        self.stamp.fetch_max(LAST_STAMP.fetch_add(1, SeqCst) + 1, SeqCst);
        if let Some(mut events) = EVENTS.get() {
            // It would take 2^64 signals to fill it.
            let _ = events.write(&1_u64.to_ne_bytes());
        }
    }
}

extern "C" fn handle(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    let Some(slot) = SLOTS.get(signal as usize) else { return };
    // SAFETY: Y4 and Y5. The earlier handler gets the kernel's arguments.
    unsafe {
        let errno = *libc::__errno_location();
        match (slot.plain.load(SeqCst), slot.with_info.load(SeqCst)) {
            // The later handler has removed itself, and put ours back.
            (0, 0) if slot.must_restore_default.load(SeqCst) && is_handled_by_us(signal) => {
                libc::signal(signal, SIG_DFL);
                libc::raise(signal);
            }
            (0, 0) => {}
            (0, with_info) => {
                mem::transmute::<usize, SaSigaction>(with_info)(signal, info, context)
            }
            (plain, _) => mem::transmute::<usize, SaHandler>(plain)(signal),
        }
        slot.note_arrival();
        *libc::__errno_location() = errno;
    }
}

fn is_handled_by_us(signal: c_int) -> bool {
    action_of(signal).is_ok_and(|action| is_ours(&action))
}

fn is_ours(action: &libc::sigaction) -> bool {
    action.sa_sigaction == handle as SaSigaction as usize
}

fn action_of(signal: c_int) -> io::Result<libc::sigaction> {
    // SAFETY: Y1 and Y2.
    unsafe {
        let mut action = mem::zeroed();
        check(libc::sigaction(signal, ptr::null(), &mut action)).map(|_| action)
    }
}
