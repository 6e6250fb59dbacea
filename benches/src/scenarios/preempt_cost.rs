//! The work that computing handlers lose to an empty urgent job every millisecond.
//!
//! The job runs in every other phase, so that drift in the machine's speed cancels. tokio loses
//! little because it makes the job wait; `latency` shows the price of that.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use crate::load::{BURST, Load, sum_to};
use crate::measure::sleep_until;
use crate::runtimes::{Executor, NICE, Runtime, Tokio, jazz, under_fifo};
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static PREEMPT_COST: Scenario = Scenario {
    name: "preempt-cost",
    about: "the work that computing handlers lose to 1,000 urgent jobs a second",
    unit: "percent",
    entries: &[
        Entry::new(Runtime::CoolJazz, |n| {
            lost(|| load(n).on_jazz(n, jazz::urgently(await_all(cool_jazz::time::sleep))))
        }),
        Entry::new(Runtime::Tokio, |n| lost(|| load(n).on_tokio(n, await_all(Tokio::sleep_until)))),
        Entry::new(Runtime::Threads, |n| lost(|| load(n).on_threads(0, sleep_through))),
        Entry::new(Runtime::Nice, |n| lost(|| load(n).on_threads(NICE, sleep_through))),
        Entry::new(Runtime::Fifo, |n| lost(|| load(n).on_threads(0, || under_fifo(sleep_through)))),
    ],
    targets: &[Target::AtMost(5.0)],
};

const PHASE_MS: u64 = 25;
const SPAN_MS: u64 = 40 * PHASE_MS;
/// Time for the load to get going before the span, and to hand in its counts after it.
const MARGIN_MS: u64 = 50;

static START: LazyLock<Instant> =
    LazyLock::new(|| Instant::now() + Duration::from_millis(MARGIN_MS));
/// The work done in phases without the job, and in those with it.
static WORK: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];

fn has_job(millis: u64) -> bool {
    millis / PHASE_MS % 2 == 1
}

fn releases() -> impl Iterator<Item = Instant> {
    let times = (0..SPAN_MS).filter(|&millis| has_job(millis)).chain([SPAN_MS + MARGIN_MS]);
    times.map(|millis| *START + Duration::from_millis(millis))
}

fn sleep_through() {
    releases().for_each(sleep_until);
}

async fn await_all<F: Future>(sleep_until: impl Fn(Instant) -> F) {
    for release in releases() {
        sleep_until(release).await;
    }
}

fn load(processors: usize) -> Load {
    Load { handlers: 2 * processors, step: count_work }
}

fn count_work() {
    let mut work = [0; 2];
    let mut now = Instant::now();
    let end = now + BURST;
    while now < end {
        sum_to(10_000);
        now = Instant::now();
        let millis = now.checked_duration_since(*START).map(|since| since.as_millis() as u64);
        if let Some(millis @ ..SPAN_MS) = millis {
            work[usize::from(has_job(millis))] += 1;
        }
    }
    for (total, work) in WORK.iter().zip(work) {
        total.fetch_add(work, Ordering::Relaxed);
    }
}

fn lost(run: impl FnOnce()) -> Sample {
    LazyLock::force(&START);
    run();
    let [alone, with_job] = WORK.each_ref().map(|work| work.load(Ordering::Relaxed) as f64);
    assert!(alone > 0.0, "the load did no work");
    Sample::new(100.0 * (1.0 - with_job / alone))
}
