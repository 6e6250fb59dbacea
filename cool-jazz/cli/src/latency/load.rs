//! What the other handlers do while the urgent one is measured.

use std::hint::black_box;
use std::thread;
use std::time::{Duration, Instant};

use serde::Serialize;

const BURST: Duration = Duration::from_millis(10);
const BLOCK: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Load {
    Idle,
    Computing,
    Blocking,
    Allocating,
}

impl Load {
    pub(super) const ALL: [Self; 4] =
        [Self::Idle, Self::Computing, Self::Blocking, Self::Allocating];

    /// What each of the load's handlers does between two yields, if it has any.
    pub(super) fn step(self) -> Option<fn()> {
        match self {
            Self::Idle => None,
            Self::Computing => Some(compute),
            Self::Blocking => Some(|| thread::sleep(BLOCK)),
            Self::Allocating => Some(allocate),
        }
    }

    pub(super) fn heading(self) -> &'static str {
        match self {
            Self::Idle => "idle: nothing else runs",
            Self::Computing => "computing: handlers compute for 10 ms between awaits",
            Self::Blocking => "blocking: handlers sleep in the kernel for 20 ms, undeclared",
            Self::Allocating => "allocating: handlers allocate and free for 10 ms between awaits",
        }
    }
}

fn compute() {
    let end = Instant::now() + BURST;
    while Instant::now() < end {
        black_box((0..1000_u64).map(black_box).sum::<u64>());
    }
}

/// Buffers from 16 bytes to 1 MiB, so that both the allocator and the kernel's paging have work.
fn allocate() {
    let end = Instant::now() + BURST;
    while Instant::now() < end {
        black_box((4..=20).map(|power| vec![1_u8; 1 << power]).collect::<Vec<_>>());
    }
}
