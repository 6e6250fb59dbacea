//! Turns the overflow of a coroutine's stack into a message and an abort.
//!
//! The handler needs an alternate signal stack, which the standard library gives to the kernel
//! threads of a Rust program. On one that has none, an overflow is a plain `SIGSEGV`. Linux never
//! reports a guard as `SIGBUS`, so that signal is left alone.
//!
//! O1. `PREVIOUS` and `FOR_EACH_STACK` are set before the handler is installed, and never change.
//! O2. The handler is async-signal-safe. It reads data made beforehand, and calls only
//!     `FOR_EACH_STACK`, `write`, `abort`, `signal`, `raise` and the previous handler.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::ops::Range;
use std::sync::{Once, OnceLock};
use std::{mem, ptr};

use super::arch;
use super::mapping::Mapping;
use super::signal_stack::signal_frame_size;

type PlainHandler = extern "C" fn(c_int);
type InfoHandler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);
/// Shows its argument the check of each stack in use on this kernel thread. Async-signal-safe.
type ForEachStack = fn(&dyn Fn(&OverflowCheck));

/// What the kernel skips below the stack pointer before it pushes a signal frame, at most.
const RED_ZONE: usize = 128;

static PREVIOUS: OnceLock<libc::sigaction> = OnceLock::new();
static FOR_EACH_STACK: OnceLock<ForEachStack> = OnceLock::new();

/// How to recognise the overflow of one stack, and what to say then.
pub(super) struct OverflowCheck {
    guard: Range<usize>,
    /// Stack pointers that may leave no room for a signal frame.
    near_guard: Range<usize>,
    message: String,
}

impl OverflowCheck {
    pub(super) fn new(stack: &Mapping, name: &str) -> OverflowCheck {
        let guard = stack.guard();
        let kib = stack.usable().len() >> 10;
        OverflowCheck {
            near_guard: guard.start..guard.end + signal_frame_size() + RED_ZONE,
            guard,
            message: format!("cool-jazz: thread {name:?} overflowed its {kib} KiB stack\n"),
        }
    }

    fn has_overflowed(&self, info: &libc::siginfo_t, context: &libc::ucontext_t) -> bool {
        match info.si_code {
            // When another signal's frame does not fit, the kernel gives no address.
            libc::SI_KERNEL => self.near_guard.contains(&arch::interrupted_stack_pointer(context)),
            // SAFETY: a positive code means a fault, and a fault has an address.
            1.. => self.guard.contains(&unsafe { info.si_addr() }.addr()),
            _ => false,
        }
    }

    fn abort(&self) -> ! {
        // SAFETY: the message is a live string, and both calls are async-signal-safe (O2).
        unsafe {
            libc::write(libc::STDERR_FILENO, self.message.as_ptr().cast(), self.message.len());
            libc::abort()
        }
    }
}

/// Installs the `SIGSEGV` handler, once for the process.
pub(super) fn install_handler(for_each_stack: ForEachStack) {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        FOR_EACH_STACK.get_or_init(|| for_each_stack);
        // SAFETY: all zeroes is a valid `sigaction`, and the handler keeps O1 and O2. Neither call
        // can fail for this signal.
        unsafe {
            let mut action: libc::sigaction = mem::zeroed();
            libc::sigaction(libc::SIGSEGV, ptr::null(), &mut action);
            PREVIOUS.get_or_init(|| action);
            // The mask and other flags stay, as the previous handler expects them.
            action.sa_sigaction = on_fault as InfoHandler as usize;
            action.sa_flags |= libc::SA_SIGINFO | libc::SA_ONSTACK;
            libc::sigaction(libc::SIGSEGV, &action, ptr::null_mut());
        }
    });
}

extern "C" fn on_fault(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes both to an `SA_SIGINFO` handler.
    let (details, interrupted) = unsafe { (&*info, &*context.cast()) };
    let (Some(for_each_stack), Some(previous)) = (FOR_EACH_STACK.get(), PREVIOUS.get()) else {
        return;
    };
    for_each_stack(&|check| {
        if check.has_overflowed(details, interrupted) {
            check.abort();
        }
    });

    let code = details.si_code;
    // SAFETY: the flag tells the previous handler's type (O1), and it gets the kernel's arguments.
    // The other calls are async-signal-safe (O2).
    unsafe {
        match previous.sa_sigaction {
            // The kernel lets a process ignore a signal that was sent, but not a fault.
            libc::SIG_IGN if code <= 0 => {}
            libc::SIG_DFL | libc::SIG_IGN => {
                libc::signal(signal, libc::SIG_DFL);
                // A fault comes again on return, with its address for the core dump.
                if code <= 0 || code == libc::SI_KERNEL {
                    libc::raise(signal);
                }
            }
            handler if previous.sa_flags & libc::SA_SIGINFO != 0 => {
                mem::transmute::<usize, InfoHandler>(handler)(signal, info, context);
            }
            handler => mem::transmute::<usize, PlainHandler>(handler)(signal),
        }
    }
}
