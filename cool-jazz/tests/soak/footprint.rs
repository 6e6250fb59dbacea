//! What the process holds.

use std::fs;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::support::allocator::HEAP;

/// The pool of stacks and the allocator's arenas keep some mappings.
const MAPPING_SLACK: usize = 600;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Footprint {
    pub(crate) heap: usize,
    kernel_threads: usize,
    timers: usize,
    descriptors: usize,
    mappings: usize,
}

impl Footprint {
    pub(crate) fn now() -> Footprint {
        let entries = |path| fs::read_dir(path).unwrap().count();
        // Not every kernel lists timers.
        let text = |path| fs::read_to_string(path).unwrap_or_default();
        Footprint {
            // The reserve belongs to the process, and keeps what a refill has added to it.
            heap: HEAP.load(Relaxed).saturating_sub(cool_jazz_collections::reserve::stock_bytes()),
            kernel_threads: entries("/proc/self/task"),
            timers: text("/proc/self/timers").matches("ID:").count(),
            descriptors: entries("/proc/self/fd"),
            mappings: text("/proc/self/maps").lines().count(),
        }
    }

    /// Waits until the process holds no more of the kernel's things than it did at `self`.
    pub(crate) fn wait_for_return(self) -> Footprint {
        let held = |it: Footprint| (it.kernel_threads, it.timers, it.descriptors);
        let give_up = Instant::now() + Duration::from_secs(60);
        loop {
            let now = Footprint::now();
            if held(now) == held(self) && now.mappings <= self.mappings + MAPPING_SLACK {
                return Footprint::now();
            }
            assert!(Instant::now() < give_up, "from {self:?} to {now:?}");
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}
