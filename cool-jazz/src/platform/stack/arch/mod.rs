//! The machine code: one file for each architecture, with the same names in each.
//!
//! A switch stores four registers in one [`Registers`] and loads them from another. It declares
//! every other register overwritten, so the compiler saves only those that hold something. It is
//! inlined and ends in a jump: a call that returned on another stack would put the CPU's
//! return-address predictor out of step.
//!
//! The floating-point environment (rounding, flush to zero) is not switched. Like a thread-local,
//! it belongs to the kernel thread.
//!
//! A1. A switch loads only registers that `prepare` made or that a switch on the same kernel
//!     thread stored, and loads each such set at most once.
//! A2. The stack that those registers point into is mapped, and nothing else has run on it since.
//! A3. A coroutine's `resumer` registers stay at one address, and describe a waiting frame
//!     whenever the coroutine runs. Backtraces cross through them.
//! A4. The stack pointer changes in one instruction, and a switch keeps nothing below it on either
//!     stack. So a signal may arrive at any instruction, though a backtrace taken in the last few
//!     of a switch is wrong.

#[cfg(target_arch = "aarch64")]
mod aarch64;
#[cfg(target_arch = "x86_64")]
mod x86_64;

#[cfg(target_arch = "aarch64")]
use aarch64 as machine;
#[cfg(target_arch = "x86_64")]
use x86_64 as machine;
#[cfg(not(any(target_arch = "aarch64", target_arch = "x86_64")))]
compile_error!("cool-jazz can switch stacks on x86_64 and aarch64 only");

pub(super) use machine::{interrupted_stack_pointer, switch};

/// What is kept of the side that is not running. The assembly relies on this layout.
///
/// The first two fields form a frame record, so profilers that follow frame pointers cross too.
#[derive(Default)]
#[repr(C, align(16))]
pub(super) struct Registers {
    frame_pointer: usize,
    instruction: usize,
    stack_pointer: usize,
    /// The one further register that the compiler reserves, and so will not save for us.
    base_pointer: usize,
}

/// The first function on a new stack. It has no caller to return or unwind to.
pub(super) type EntryFn = extern "C" fn() -> !;

/// Registers that, once switched to, call `entry` on the stack that ends at `top`.
pub(super) fn prepare(top: usize, resumer: *const Registers, entry: EntryFn) -> Registers {
    assert!(top.is_multiple_of(16), "both ABIs need a stack aligned to 16 bytes");
    Registers {
        frame_pointer: resumer.expose_provenance(),
        instruction: machine::root as EntryFn as usize,
        stack_pointer: top,
        base_pointer: entry as usize,
    }
}
