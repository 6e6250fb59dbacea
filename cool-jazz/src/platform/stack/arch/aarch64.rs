//! The switch for aarch64. Rules A1 to A4 are in the parent module.
//!
//! ```text
//!       fresh                  running                        suspended
//! top +-------+ <- sp    +------------------+           +------------------+
//!     |       |          | entry's frame    |           | entry's frame    |
//!     |       |          | body's frames    | <- sp     | body's frames    | <- stored sp
//!     |       |          |                  |           |                  |
//!     +-------+          +------------------+           +------------------+
//!     | guard |          | guard            |           | guard            |
//!
//! `Registers`    fresh                    stored by a switch
//!   +0   x29     the resumer's registers  as it was
//!   +8   pc      `root`                   the end of that switch
//!   +16  sp      top                      as it was
//!   +24  x19     the entry function       as it was
//! ```

#![allow(unsafe_code)]

use std::arch::{asm, naked_asm};

use super::Registers;

/// Stores the caller in `from` and continues `to`. Returns when `from` is switched to.
///
/// # Safety
///
/// `from` is writable, and `to` keeps A1 to A3.
#[inline(always)]
pub(in super::super) unsafe fn switch(from: *mut Registers, to: *const Registers) {
    // SAFETY: `to` is a live context (A1, A2). Control comes back to the label with sp, x29 and
    // x19 as they were, and all else is declared overwritten: `clobber_abi` covers x30 and every
    // vector register, d8 to d15 included. Nothing is pushed (A4).
    unsafe {
        asm!(
            "adr x2, 2f",              // Where this side will go on.
            "mov x3, sp",              // `stp` cannot store sp itself.
            "stp x29, x2, [x0]",       // Store its frame pointer and that address,
            "stp x3, x19, [x0, #16]",  // its stack pointer and its base pointer.
            "ldp x3, x19, [x1, #16]",  // Load the other side's stack pointer and base pointer,
            "ldp x29, x2, [x1]",       // its frame pointer and its address.
            "mov sp, x3",              // From here on, signals use the other stack.
            "br x2",                   // Go on where that side left off.
            "2:",
            in("x0") from,
            in("x1") to,
            lateout("x20") _, lateout("x21") _, lateout("x22") _, lateout("x23") _,
            lateout("x24") _, lateout("x25") _, lateout("x26") _, lateout("x27") _,
            lateout("x28") _,
            clobber_abi("C"),
        );
    }
}

/// The outermost frame of a coroutine. Its unwind table names the resumer as its caller.
///
/// It is only ever jumped to, with x29 at the resumer's registers (A3). Callees keep x29, so an
/// unwinder has it again on reaching this frame. The resumer's own table tells where the rest are.
#[unsafe(naked)]
pub(super) extern "C" fn root() -> ! {
    naked_asm!(
        ".cfi_startproc",
        // Any other kind of frame makes gdb stop if the caller's stack lies at a lower address.
        ".cfi_signal_frame",
        // The assembler has no words for these rules. 0x0f sets the caller's stack pointer and 0x10
        // says where a register is, each by an expression with its length in front. In those, 0x8d
        // is "x29 plus" and 0x06 is "load".
        ".cfi_escape 0x0f, 3, 0x8d, 16, 0x06", // sp is the value at x29 + 16.
        ".cfi_escape 0x10, 29, 2, 0x8d, 0",    // x29 is at x29 + 0.
        ".cfi_escape 0x10, 30, 2, 0x8d, 8",    // The return address is at x29 + 8.
        ".cfi_escape 0x10, 19, 2, 0x8d, 24",   // x19 is at x29 + 24.
        "blr x19",                             // Run the entry function.
        "brk #1",                              // It never returns.
        ".cfi_endproc",
    )
}

/// The stack pointer of the code that a signal interrupted.
pub(in super::super) fn interrupted_stack_pointer(context: &libc::ucontext_t) -> usize {
    context.uc_mcontext.sp as usize
}
