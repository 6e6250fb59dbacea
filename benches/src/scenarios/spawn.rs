//! Spawning a future and awaiting its result, one at a time.

use std::thread;

use crate::measure::Iterations;
use crate::runtimes::{self, Executor, Runtime, Smol, Tokio};
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static SPAWN: Scenario = Scenario {
    name: "spawn",
    about: "spawning a future and awaiting its result",
    unit: "ns",
    entries: &[
        Entry::new(Runtime::CoolJazz, on_jazz),
        Entry::new(Runtime::Tokio, tasks::<Tokio>),
        Entry::new(Runtime::Smol, tasks::<Smol>),
        Entry::new(Runtime::Actix, on_actix).only_on(1),
        Entry::new(Runtime::Threads, threads),
    ],
    targets: &[Target::Times(0.8, Runtime::Tokio)],
};

fn on_jazz(processors: usize) -> Sample {
    runtimes::jazz::drive(processors, async {
        let mut iterations = Iterations::start();
        while let Some(number) = iterations.next() {
            let task = cool_jazz::spawn(async move { number + 1 }).unwrap();
            assert_eq!(task.await.unwrap(), number + 1);
        }
        iterations.nanos_each(1)
    })
}

fn tasks<E: Executor>(processors: usize) -> Sample {
    E::drive(processors, async {
        let mut iterations = Iterations::start();
        while let Some(number) = iterations.next() {
            assert_eq!(E::join(E::spawn(async move { number + 1 })).await, number + 1);
        }
        iterations.nanos_each(1)
    })
}

fn on_actix(_processors: usize) -> Sample {
    runtimes::actix::drive(async {
        let mut iterations = Iterations::start();
        while let Some(number) = iterations.next() {
            assert_eq!(actix::spawn(async move { number + 1 }).await.unwrap(), number + 1);
        }
        iterations.nanos_each(1)
    })
}

fn threads(_processors: usize) -> Sample {
    let mut iterations = Iterations::start();
    while let Some(number) = iterations.next() {
        assert_eq!(thread::spawn(move || number + 1).join().unwrap(), number + 1);
    }
    iterations.nanos_each(1)
}
