//! How much faster four computing threads finish on two processors than on one.

use std::thread;
use std::time::{Duration, Instant};

use crate::kernel;
use crate::load::sum_to;
use crate::runtimes::{Executor, Runtime, Tokio, jazz};
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static SPEEDUP: Scenario = Scenario {
    name: "speedup",
    about: "the time of four computing threads on one processor over that on two; higher is better",
    unit: "times",
    entries: &[
        Entry::new(Runtime::CoolJazz, |processors| speedup(processors, on_jazz)).only_on(2),
        Entry::new(Runtime::Tokio, |processors| speedup(processors, on_tokio)).only_on(2),
        Entry::new(Runtime::Threads, |processors| speedup(processors, threads)).only_on(2),
    ],
    targets: &[Target::AtLeast(1.9)],
};

const THREADS: usize = 4;
const LAST: u64 = 400_000_000;

fn work() {
    assert_eq!(sum_to(LAST), LAST * (LAST + 1) / 2);
}

pub(super) fn speedup(processors: usize, time_on: fn(usize) -> Duration) -> Sample {
    // On a kernel thread of its own, so that the narrower confinement ends with it.
    let on_one = thread::spawn(move || {
        kernel::confine(1).unwrap();
        time_on(1)
    });
    Sample::new(on_one.join().unwrap().div_duration_f64(time_on(processors)))
}

fn on_jazz(processors: usize) -> Duration {
    jazz::drive(processors, async {
        let start = Instant::now();
        for task in [(); THREADS].map(|()| jazz::current().spawn(async { work() }).unwrap()) {
            task.await.unwrap();
        }
        start.elapsed()
    })
}

fn on_tokio(processors: usize) -> Duration {
    Tokio::drive(processors, async {
        let start = Instant::now();
        for task in [(); THREADS].map(|()| tokio::spawn(async { work() })) {
            task.await.unwrap();
        }
        start.elapsed()
    })
}

fn threads(_processors: usize) -> Duration {
    let start = Instant::now();
    for thread in [(); THREADS].map(|()| thread::spawn(work)) {
        thread.join().unwrap();
    }
    start.elapsed()
}
