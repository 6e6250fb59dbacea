//! The lateness of a timer with nothing else running. `cpu_percent` shows whether it spins.

use std::time::Duration;

use crate::measure::Releases;
use crate::runtimes::{Executor, Runtime, Smol, Tokio, jazz, under_fifo};
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static TIMER: Scenario = Scenario {
    name: "timer",
    about: "the median lateness of 1,000 releases 1 ms apart",
    unit: "µs",
    entries: &[
        Entry::new(Runtime::CoolJazz, on_jazz),
        Entry::new(Runtime::Tokio, tasks::<Tokio>),
        Entry::new(Runtime::Smol, tasks::<Smol>),
        Entry::new(Runtime::Threads, |_| finish(start().sleep_through())),
        Entry::new(Runtime::Fifo, |_| finish(under_fifo(|| start().sleep_through()))),
    ],
    targets: &[Target::Times(1.5, Runtime::Fifo)],
};

fn start() -> Releases {
    Releases::start(1000, Duration::from_millis(1))
}

fn finish(releases: Releases) -> Sample {
    let cpu_percent = releases.cpu_percent();
    releases.lateness(500).with("cpu_percent", cpu_percent)
}

fn on_jazz(processors: usize) -> Sample {
    finish(jazz::drive(processors, async { start().await_all(cool_jazz::time::sleep).await }))
}

fn tasks<E: Executor>(processors: usize) -> Sample {
    finish(E::drive(processors, async { start().await_all(E::sleep_until).await }))
}
