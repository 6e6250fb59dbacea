//! Three threads that never yield, with weights 3:2:1 on one processor. The value is how far the
//! worst is from its share of the work done, as a percentage of that share. Kernel threads get the
//! nice values whose weights come nearest; tokio has nothing to measure, as the first task never ends.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use cool_jazz::policy::Stride;

use crate::load::sum_to;
use crate::runtimes::Runtime;
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static SHARES: Scenario = Scenario {
    name: "shares",
    about: "the worst distance from its share among three never-yielding threads at 3:2:1",
    unit: "percent",
    entries: &[
        Entry::new(Runtime::CoolJazz, on_jazz).only_on(1),
        Entry::new(Runtime::Nice, on_threads).only_on(1),
    ],
    targets: &[Target::AtMost(2.0)],
};

const WEIGHTS: [u32; 3] = [3, 2, 1];
/// Linux weighs these 1024, 655 and 335.
const NICE: [i32; 3] = [0, 2, 5];
const WARM_UP: Duration = Duration::from_millis(100);
const SPAN: Duration = Duration::from_secs(5);

static DONE: [AtomicU64; 3] = [const { AtomicU64::new(0) }; 3];

fn compute_for_ever(who: usize) {
    loop {
        sum_to(4_000);
        DONE[who].fetch_add(1, Relaxed);
    }
}

fn worst_distance() -> Sample {
    let after = |pause| {
        thread::sleep(pause);
        DONE.each_ref().map(|done| done.swap(0, Relaxed) as f64)
    };
    after(WARM_UP);
    let done = after(SPAN);
    assert!(done.iter().all(|&done| done > 0.0), "a thread never ran");
    let each = done.iter().sum::<f64>() / f64::from(WEIGHTS.iter().sum::<u32>());
    let distances = done.iter().zip(WEIGHTS).map(|(done, it)| done / (each * f64::from(it)) - 1.0);
    Sample::new(100.0 * distances.map(f64::abs).fold(0.0, f64::max))
}

fn on_jazz(processors: usize) -> Sample {
    let runtime = cool_jazz::Runtime::builder().policy(Stride::new()).processors(processors);
    // Its threads never end.
    let runtime = Box::leak(Box::new(runtime.build().unwrap()));
    for (who, weight) in WEIGHTS.into_iter().enumerate() {
        runtime.task("hog").weight(weight).spawn(async move { compute_for_ever(who) }).unwrap();
    }
    worst_distance()
}

fn on_threads(_processors: usize) -> Sample {
    for (who, nice) in NICE.into_iter().enumerate() {
        thread::spawn(move || {
            rustix::process::nice(nice).expect("anyone may be nicer");
            compute_for_ever(who);
        });
    }
    worst_distance()
}
