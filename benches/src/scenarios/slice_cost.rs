//! The work that is lost when four threads that never yield share each processor, against one on each.
//! The two take turns in short phases, so that drift in the machine's speed cancels.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use cool_jazz::policy::Stride;

use crate::load::sum_to;
use crate::runtimes::Runtime;
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static SLICE_COST: Scenario = Scenario {
    name: "slice-cost",
    about: "the work that four never-yielding threads a processor lose under stride, against one",
    unit: "percent",
    entries: &[Entry::new(Runtime::CoolJazz, on_jazz), Entry::new(Runtime::Threads, on_threads)],
    targets: &[Target::AtMost(5.0)],
};

const PHASE: Duration = Duration::from_millis(200);
const ROUNDS: usize = 8;

/// Waits for a job to end, and gives the work that it has done.
type Join = Box<dyn FnOnce() -> u64>;

fn compute_until(is_over: &AtomicBool) -> u64 {
    (0..).take_while(|_| !is_over.load(Relaxed)).inspect(|_| _ = sum_to(4_000)).count() as u64
}

fn lost(processors: usize, start: impl Fn(Arc<AtomicBool>) -> Join) -> Sample {
    let rate = |jobs: usize| {
        let (is_over, began) = (Arc::new(AtomicBool::new(false)), Instant::now());
        let joins = Vec::from_iter((0..jobs).map(|_| start(is_over.clone())));
        thread::sleep(PHASE);
        is_over.store(true, Relaxed);
        let elapsed = began.elapsed();
        let done = Vec::from_iter(joins.into_iter().map(|join| join()));
        assert!(done.iter().all(|&done| done > 0), "a thread never ran");
        done.iter().sum::<u64>() as f64 / elapsed.as_secs_f64()
    };
    let rounds = (0..ROUNDS).map(|_| (rate(processors), rate(4 * processors)));
    let (few, many) = rounds.fold((0.0, 0.0), |sums, (few, many)| (sums.0 + few, sums.1 + many));
    Sample::new(100.0 * (1.0 - many / few))
}

fn on_jazz(processors: usize) -> Sample {
    let runtime = cool_jazz::Runtime::builder().policy(Stride::new()).processors(processors);
    let runtime = runtime.build().unwrap();
    lost(processors, |is_over| {
        let task = runtime.spawn(async move { compute_until(&is_over) }).unwrap();
        Box::new(|| task.blocking().unwrap())
    })
}

fn on_threads(processors: usize) -> Sample {
    lost(processors, |is_over| {
        let kernel_thread = thread::spawn(move || compute_until(&is_over));
        Box::new(|| kernel_thread.join().unwrap())
    })
}
