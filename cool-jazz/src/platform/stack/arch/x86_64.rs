//! The switch for x86_64. Rules A1 to A4 are in the parent module.
//!
//! ```text
//!       fresh                  running                        suspended
//! top +-------+ <- rsp   +------------------+           +------------------+
//!     |       |          | return to `root` |           | return to `root` |
//!     |       |          | entry's frame    |           | entry's frame    |
//!     |       |          | body's frames    | <- rsp    | body's frames    | <- stored rsp
//!     |       |          |                  |           |                  |
//!     +-------+          +------------------+           +------------------+
//!     | guard |          | guard            |           | guard            |
//!
//! `Registers`    fresh                    stored by a switch
//!   +0   rbp     the resumer's registers  as it was
//!   +8   rip     `root`                   the end of that switch
//!   +16  rsp     top                      as it was
//!   +24  rbx     the entry function       as it was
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
    // SAFETY: `to` is a live context (A1, A2). Control comes back to the label with rsp, rbp and
    // rbx as they were, and all else is declared overwritten. Nothing is pushed (A4).
    unsafe {
        asm!(
            "lea rax, [rip + 2f]",      // Where this side will go on.
            "mov [rdi], rbp",           // Store its frame pointer,
            "mov [rdi + 8], rax",       // that address,
            "mov [rdi + 16], rsp",      // its stack pointer
            "mov [rdi + 24], rbx",      // and its base pointer.
            "mov rbx, [rsi + 24]",      // Load the other side's base pointer
            "mov rbp, [rsi]",           // and frame pointer.
            "mov rsp, [rsi + 16]",      // From here on, signals use the other stack.
            "jmp qword ptr [rsi + 8]",  // Go on where that side left off.
            "2:",
            in("rdi") from,
            in("rsi") to,
            lateout("r12") _, lateout("r13") _, lateout("r14") _, lateout("r15") _,
            clobber_abi("C"),
        );
    }
}

/// The outermost frame of a coroutine. Its unwind table names the resumer as its caller.
///
/// It is only ever jumped to, with rbp at the resumer's registers (A3). Callees keep rbp, so an
/// unwinder has it again on reaching this frame. The resumer's own table locates r12 to r15.
#[unsafe(naked)]
pub(super) extern "C" fn root() -> ! {
    naked_asm!(
        ".cfi_startproc",
        // Any other kind of frame makes gdb stop if the caller's stack lies at a lower address.
        ".cfi_signal_frame",
        // The assembler has no words for these rules. 0x0f sets the caller's stack pointer and 0x10
        // says where a register is, each by an expression with its length in front. In those, 0x76
        // is "rbp plus" and 0x06 is "load".
        ".cfi_escape 0x0f, 3, 0x76, 16, 0x06", // rsp is the value at rbp + 16.
        ".cfi_escape 0x10, 6, 2, 0x76, 0",     // rbp is at rbp + 0.
        ".cfi_escape 0x10, 16, 2, 0x76, 8",    // rip is at rbp + 8.
        ".cfi_escape 0x10, 3, 2, 0x76, 24",    // rbx is at rbp + 24.
        "call rbx",                            // Run the entry function.
        "ud2",                                 // It never returns.
        ".cfi_endproc",
    )
}

/// The stack pointer of the code that a signal interrupted.
pub(in super::super) fn interrupted_stack_pointer(context: &libc::ucontext_t) -> usize {
    context.uc_mcontext.gregs[libc::REG_RSP as usize] as usize
}
