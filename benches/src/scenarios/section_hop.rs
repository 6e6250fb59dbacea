//! Ping-pong of a number between two pieces of synchronous code, on one CPU.

use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, Thread};

use crate::measure::Laps;
use crate::runtimes::Runtime;
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static SECTION_HOP: Scenario = Scenario {
    name: "section-hop",
    about: "half a round trip of a number between two sections",
    unit: "ns",
    entries: &[Entry::new(Runtime::Threads, threads).only_on(1)],
    targets: &[Target::Times(0.05, Runtime::Threads)],
};

/// Holds one number other than 0. Parking is a bare futex, with no spinning.
struct Slot(AtomicU64);

impl Slot {
    fn put(&self, number: u64, reader: &Thread) {
        self.0.store(number, Ordering::Relaxed);
        reader.unpark();
    }

    fn take(&self) -> u64 {
        loop {
            match self.0.swap(0, Ordering::Relaxed) {
                0 => thread::park(),
                number => return number,
            }
        }
    }
}

fn threads(_processors: usize) -> Sample {
    static AT_PING: Slot = Slot(AtomicU64::new(0));
    static AT_PONG: Slot = Slot(AtomicU64::new(0));
    let ping = thread::current();
    let pong = thread::spawn(move || {
        loop {
            AT_PING.put(AT_PONG.take() + 1, &ping);
        }
    });
    let mut laps = Laps::start();
    while let Some(ball) = laps.next() {
        AT_PONG.put(ball, pong.thread());
        assert_eq!(AT_PING.take(), ball + 1);
    }
    laps.nanos_each(2)
}
