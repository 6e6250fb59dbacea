//! Stackful coroutines on pooled, guarded stacks.
//!
//! This module knows nothing of the rest of the crate, so that the benchmarks can include it.

mod arch;
mod budget;
mod coroutine;
mod mapping;
mod overflow;
mod pool;
mod signal_stack;
#[cfg(test)]
mod tests;

pub(crate) use coroutine::{Coroutine, Resumed, suspend};
pub(crate) use pool::Stack;
pub(crate) use signal_stack::SignalStack;

/// As much as a main thread has, because users' code may have been written for one.
pub(crate) const STACK_SIZE: usize = 8 << 20;
