//! An alternate stack for signal handlers, so that they need no room on a coroutine's.
//!
//! G1. The memory stays mapped for as long as the kernel may deliver a signal on it, or a later
//!     guard may restore it.
//! G2. A guard is dropped on the kernel thread that installed it: it is not `Send`.

#![allow(unsafe_code)]

use std::{io, mem, ptr};

use super::mapping::Mapping;

/// For the handlers' own frames.
const HANDLER_ROOM: usize = 64 << 10;

/// While this lives, `SA_ONSTACK` handlers on its kernel thread run on a guarded stack of its own.
#[must_use = "dropping the guard restores the previous signal stack"]
pub(crate) struct SignalStack {
    mapping: Option<Mapping>,
    previous: libc::stack_t,
}

impl SignalStack {
    /// Gives the calling kernel thread a signal stack with room for a signal frame and 64 KiB more.
    ///
    /// # Errors
    ///
    /// If the stack cannot be mapped, or the caller is itself running on a signal stack.
    pub(crate) fn install() -> io::Result<SignalStack> {
        let mapping = Mapping::new(signal_frame_size() + HANDLER_ROOM)?;
        let ss_size = mapping.usable().len();
        let ours = libc::stack_t { ss_sp: mapping.lowest_usable(), ss_flags: 0, ss_size };
        let previous = installed();
        // SAFETY: the guard keeps the memory mapped (G1).
        if unsafe { libc::sigaltstack(&ours, ptr::null_mut()) } != 0 {
            let error = io::Error::last_os_error();
            let message = format!("cannot install a signal stack: {error}");
            return Err(io::Error::new(error.kind(), message));
        }
        Ok(SignalStack { mapping: Some(mapping), previous })
    }
}

impl Drop for SignalStack {
    fn drop(&mut self) {
        let Some(mapping) = self.mapping.take() else { return };
        let installed = installed();
        // An ending kernel thread has its signal stack turned off, and the previous one unmapped,
        // before its thread-locals are dropped.
        if installed.ss_flags & libc::SS_DISABLE != 0 {
            return;
        }
        let restored = installed.ss_sp == mapping.lowest_usable()
            // SAFETY: this kernel thread had that stack before (G2), and its owner keeps it (G1).
            && unsafe { libc::sigaltstack(&self.previous, ptr::null_mut()) } == 0;
        if !restored {
            // A handler is running on it, or whoever replaced it will put it back (G1).
            mem::forget(mapping);
        }
    }
}

/// The most that the kernel pushes for a signal, which depends on the CPU's vector registers.
pub(super) fn signal_frame_size() -> usize {
    // SAFETY: this only reads a constant of the process. A kernel too old to say gives zero.
    let stated = unsafe { libc::getauxval(libc::AT_MINSIGSTKSZ) };
    (stated as usize).max(libc::SIGSTKSZ)
}

pub(super) fn installed() -> libc::stack_t {
    let mut stack = libc::stack_t { ss_sp: ptr::null_mut(), ss_flags: 0, ss_size: 0 };
    // SAFETY: this changes nothing but `stack`.
    unsafe { libc::sigaltstack(ptr::null(), &mut stack) };
    stack
}
