//! Safe forms of the calls with which the tests handle signals.
//!
//! S1. Every pointer passed is null where that is allowed, or to a live value of the expected type.
//! S2. All zeroes are a valid value of the C structures used here.
//! S3. What runs in a signal handler, or between `fork` and `exec`, is async-signal-safe.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::{mem, ptr};

type InfoHandler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

/// How many signals the handlers of this module have had.
pub(crate) static HANDLED: AtomicU32 = AtomicU32::new(0);

/// It is handled by the time this returns.
pub(crate) fn raise(signal: c_int) {
    // SAFETY: S1.
    assert_eq!(unsafe { libc::raise(signal) }, 0);
}

/// Takes `SIG_DFL`, `SIG_IGN` or [`counting_handler`], and gives the action that was there.
pub(crate) fn set_action(signal: c_int, action: libc::sighandler_t) -> libc::sighandler_t {
    // SAFETY: S3.
    unsafe { libc::signal(signal, action) }
}

pub(crate) fn counting_handler() -> libc::sighandler_t {
    extern "C" fn count(_: c_int) {
        HANDLED.fetch_add(1, SeqCst);
    }
    count as *const () as usize
}

/// A handler that calls the one before it, as tokio's does, and puts that back when it is dropped.
pub(crate) struct ChainedHandler(c_int, libc::sigaction);

impl ChainedHandler {
    pub(crate) fn install(signal: c_int) -> ChainedHandler {
        static EARLIER: AtomicUsize = AtomicUsize::new(0);
        extern "C" fn chain(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
            HANDLED.fetch_add(1, SeqCst);
            // SAFETY: S3; `install` has checked its type.
            let earlier = unsafe { mem::transmute::<usize, InfoHandler>(EARLIER.load(SeqCst)) };
            earlier(signal, info, context);
        }
        // SAFETY: S1, S2 and S3.
        unsafe {
            let (mut action, mut earlier): (libc::sigaction, libc::sigaction) = mem::zeroed();
            (action.sa_sigaction, action.sa_flags) =
                (chain as *const () as usize, libc::SA_SIGINFO);
            assert_eq!(libc::sigaction(signal, &action, &mut earlier), 0);
            assert_ne!(earlier.sa_flags & libc::SA_SIGINFO, 0);
            EARLIER.store(earlier.sa_sigaction, SeqCst);
            ChainedHandler(signal, earlier)
        }
    }
}

impl Drop for ChainedHandler {
    fn drop(&mut self) {
        // SAFETY: S1.
        unsafe { libc::sigaction(self.0, &self.1, ptr::null_mut()) };
    }
}

pub(crate) fn start_with_blocked(command: &mut Command, signal: c_int) {
    // SAFETY: S1, S2 and S3.
    unsafe {
        command.pre_exec(move || {
            let mut set: libc::sigset_t = mem::zeroed();
            libc::sigaddset(&mut set, signal);
            libc::sigprocmask(libc::SIG_BLOCK, &set, ptr::null_mut());
            Ok(())
        })
    };
}
