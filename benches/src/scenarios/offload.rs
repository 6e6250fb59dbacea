//! The declared form of a blocking call, on a closure that does nothing but add one.

use crate::measure::Iterations;
use crate::runtimes::{Executor, Runtime, Smol, Tokio, jazz};
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static OFFLOAD: Scenario = Scenario {
    name: "offload",
    about: "a declared blocking call that returns at once",
    unit: "ns",
    entries: &[
        Entry::new(Runtime::CoolJazz, |processors| {
            jazz::drive(processors, time(async |number| cool_jazz::blocking(|| number + 1)))
        }),
        Entry::new(Runtime::Tokio, |processors| {
            let add_one = |number| Tokio::join(tokio::task::spawn_blocking(move || number + 1));
            Tokio::drive(processors, time(add_one))
        }),
        Entry::new(Runtime::Smol, |processors| {
            Smol::drive(processors, time(|number| smol::unblock(move || number + 1)))
        }),
    ],
    targets: &[Target::Times(0.5, Runtime::Tokio)],
};

async fn time<Sum: Future<Output = u64>>(add_one: impl Fn(u64) -> Sum) -> Sample {
    let mut iterations = Iterations::start();
    while let Some(number) = iterations.next() {
        assert_eq!(add_one(number).await, number + 1);
    }
    iterations.nanos_each(1)
}
