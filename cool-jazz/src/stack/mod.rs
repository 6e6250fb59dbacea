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
