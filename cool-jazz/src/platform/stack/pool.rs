//! Stacks for coroutines, and the process-wide pool of idle ones.

use std::io::{self, ErrorKind};
use std::sync::LazyLock;

use crossbeam_queue::ArrayQueue;

use super::mapping::Mapping;

/// Leaves room for a panic to print its backtrace.
const MIN_SIZE: usize = 64 << 10;
const MAX_SIZE: usize = 1 << 30;
/// Sizes from 64 KiB to 8 MiB are pooled.
const POOLED_SIZES: usize = 8;
pub(super) const IDLE_PER_SIZE: usize = 64;
/// The memory that an idle stack keeps, so that a shallow body causes no page fault.
pub(super) const KEPT_RESIDENT: usize = 16 << 10;

static IDLE: LazyLock<[ArrayQueue<Mapping>; POOLED_SIZES]> =
    LazyLock::new(|| std::array::from_fn(|_| ArrayQueue::new(IDLE_PER_SIZE)));

/// A guarded stack. Dropping it returns it to the pool, or unmaps it if the pool is full.
pub(crate) struct Stack(Option<Mapping>);

impl Stack {
    /// An idle stack like the one that [`Stack::map`] would give. Others spin while this takes it.
    pub(crate) fn reuse(size: usize) -> Option<Stack> {
        Some(Stack(Some(idle(rounded(size.min(MAX_SIZE)))?.pop()?)))
    }

    /// A new stack of `size` bytes, rounded up to a power of two and to at least 64 KiB. It may take
    /// milliseconds.
    ///
    /// # Errors
    ///
    /// If `size` is over 1 GiB, or the process is short of mappings or memory. The text says which.
    pub(crate) fn map(size: usize) -> io::Result<Stack> {
        if size > MAX_SIZE {
            let message =
                format!("a stack of {size} bytes is too large: the most is {} GiB", MAX_SIZE >> 30);
            return Err(io::Error::new(ErrorKind::InvalidInput, message));
        }
        Ok(Stack(Some(Mapping::new(rounded(size))?)))
    }

    pub(super) fn mapping(&self) -> &Mapping {
        self.0.as_ref().expect("only `drop` takes the mapping")
    }
}

#[cfg(test)]
impl Stack {
    pub(super) fn new(size: usize) -> io::Result<Stack> {
        Stack::reuse(size).map_or_else(|| Stack::map(size), Ok)
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        if let Some(mut mapping) = self.0.take()
            && let Some(idle) = idle(mapping.usable().len())
            && !idle.is_full()
            && mapping.trim(KEPT_RESIDENT).is_ok()
        {
            // If the pool has filled meanwhile, this unmaps the stack.
            drop(idle.push(mapping));
        }
    }
}

fn rounded(size: usize) -> usize {
    size.max(MIN_SIZE).next_power_of_two()
}

fn idle(size: usize) -> Option<&'static ArrayQueue<Mapping>> {
    IDLE.get((size / MIN_SIZE).ilog2() as usize)
}
