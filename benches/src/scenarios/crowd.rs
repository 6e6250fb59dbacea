//! `latency`, beside a thousand lax tasks that compute and allocate, and a thousand that block.
//!
//! The grid is fixed before the urgent job first runs, so a runtime that is slow to start it pays.

use std::hint::black_box;
use std::mem::ManuallyDrop;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use super::latency::{BLOCK, p99, start_at};
use crate::kernel;
use crate::load::{BURST, sum_to};
use crate::measure::{Releases, sleep_until};
use crate::runtimes::{NICE, Runtime, under_fifo};
use crate::scenario::{Entry, Sample, Scenario, Target};

const OF_EACH_KIND: usize = 1000;
/// The time for the urgent job to start, and then again for the crowd to.
const SETUP: Duration = Duration::from_millis(100);

static HAS_COMPUTED: AtomicBool = AtomicBool::new(false);
static HAS_BLOCKED: AtomicBool = AtomicBool::new(false);

pub(super) static CROWD: Scenario = Scenario {
    name: "crowd",
    about: "the p99 lateness of 1,000 releases 2 ms apart, beside 1,000 lax tasks that compute and \
            allocate and 1,000 that block",
    unit: "µs",
    entries: &[
        Entry::new(Runtime::CoolJazz, on_jazz),
        Entry::new(Runtime::Nice, |_| on_threads(Releases::sleep_through)),
        Entry::new(Runtime::Fifo, |_| {
            on_threads(|releases| under_fifo(|| releases.sleep_through()))
        }),
    ],
    targets: &[Target::Times(3.0, Runtime::Fifo)],
};

/// A burst of computing, with buffers from 64 bytes to 32 KiB. The larger ones are too large for the
/// allocator's cache for each thread, and so take its locks.
fn compute_and_allocate() {
    HAS_COMPUTED.store(true, Relaxed);
    let end = kernel::thread_cpu_time() + BURST;
    while kernel::thread_cpu_time() < end {
        for shift in 0..10 {
            let _buffer = black_box(vec![1_u8; 64 << shift]);
            sum_to(400);
        }
    }
}

fn block() {
    HAS_BLOCKED.store(true, Relaxed);
    thread::sleep(BLOCK);
}

fn checked(releases: Releases) -> Sample {
    assert!(HAS_COMPUTED.load(Relaxed) && HAS_BLOCKED.load(Relaxed), "the load never ran");
    p99(releases)
}

/// It has no lax driver, which would wait behind the crowd for longer than the run may take.
fn on_jazz(processors: usize) -> Sample {
    // Its drop would wait for hundreds of stopped steps, and that time is not the urgent job's.
    let runtime =
        ManuallyDrop::new(cool_jazz::Runtime::builder().processors(processors).build().unwrap());
    let crowd_starts = Instant::now() + SETUP;
    let releases = start_at(crowd_starts + SETUP);
    let urgent =
        runtime.task("urgent").priority(1).spawn(releases.await_all(cool_jazz::time::sleep));
    let steps: [fn(); 2] = [compute_and_allocate, || cool_jazz::blocking(block)];
    for step in steps.repeat(OF_EACH_KIND) {
        let lax = runtime.task("load").spawn(async move {
            cool_jazz::time::sleep(crowd_starts).await;
            loop {
                step();
                cool_jazz::yield_now().await;
            }
        });
        lax.unwrap();
    }
    checked(urgent.unwrap().blocking().unwrap())
}

/// The crowd is nice beside `fifo` too. That job cannot tell, and the caller gets the CPU to report.
fn on_threads(urgent: fn(Releases) -> Releases) -> Sample {
    static CROWD_STARTS: OnceLock<Instant> = OnceLock::new();
    let steps: [fn(); 2] = [compute_and_allocate, block];
    for step in steps.repeat(OF_EACH_KIND) {
        thread::spawn(move || {
            rustix::process::nice(NICE).expect("anyone may be nicer");
            sleep_until(*CROWD_STARTS.wait());
            loop {
                step();
            }
        });
    }
    let crowd_starts = *CROWD_STARTS.get_or_init(|| Instant::now() + SETUP);
    checked(urgent(start_at(crowd_starts + SETUP)))
}
