//! The lateness of an urgent job beside two handlers a processor that compute, or that block.

use std::thread;
use std::time::{Duration, Instant};

use crate::load::{BURST, Load, compute};
use crate::measure::Releases;
use crate::runtimes::{Executor, NICE, Runtime, Tokio, jazz, under_fifo};
use crate::scenario::{Entry, Sample, Scenario, Target};

/// How long a blocking handler sleeps between yields.
pub(super) const BLOCK: Duration = Duration::from_millis(20);

pub(super) static LATENCY: Scenario = Scenario {
    name: "latency",
    about: "the p99 lateness of 1,000 releases 2 ms apart, beside handlers that compute",
    unit: "µs",
    entries: &entries::<false>(),
    targets: TARGETS,
};

pub(super) static BLOCKING: Scenario = Scenario {
    name: "blocking",
    about: "the p99 lateness of 1,000 releases 2 ms apart, beside handlers that block undeclared",
    unit: "µs",
    entries: &entries::<true>(),
    targets: TARGETS,
};

const TARGETS: &[Target] =
    &[Target::Times(0.02, Runtime::Tokio), Target::Times(2.0, Runtime::Fifo)];

const fn entries<const BLOCKS: bool>() -> [Entry; 5] {
    [
        Entry::new(Runtime::CoolJazz, |processors| {
            let urgent = async { start().await_all(cool_jazz::time::sleep).await };
            p99(load(BLOCKS, processors).on_jazz(processors, jazz::urgently(urgent)))
        }),
        Entry::new(Runtime::Tokio, |processors| {
            let urgent = async { start().await_all(Tokio::sleep_until).await };
            p99(load(BLOCKS, processors).on_tokio(processors, urgent))
        }),
        Entry::new(Runtime::Threads, |n| p99(load(BLOCKS, n).on_threads(0, sleep_through))),
        Entry::new(Runtime::Nice, |n| p99(load(BLOCKS, n).on_threads(NICE, sleep_through))),
        Entry::new(Runtime::Fifo, |n| {
            p99(load(BLOCKS, n).on_threads(0, || under_fifo(sleep_through)))
        }),
    ]
}

fn load(blocks: bool, processors: usize) -> Load {
    let step = if blocks { || thread::sleep(BLOCK) } else { || compute(BURST) };
    Load { handlers: 2 * processors, step }
}

fn start() -> Releases {
    start_at(Instant::now())
}

pub(super) fn start_at(start: Instant) -> Releases {
    Releases::start_at(start, 1000, Duration::from_millis(2))
}

fn sleep_through() -> Releases {
    start().sleep_through()
}

pub(super) fn p99(releases: Releases) -> Sample {
    releases.lateness(990)
}
