//! Resuming a bare coroutine, which adds one and suspends.

use corosensei::{Coroutine, CoroutineResult};

use crate::measure::Laps;
use crate::runtimes::Runtime;
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static SWITCH: Scenario = Scenario {
    name: "switch",
    about: "a resume and a suspend of a bare coroutine",
    unit: "ns",
    entries: &[Entry::new(Runtime::Corosensei, on_corosensei).only_on(1)],
    targets: &[Target::Times(1.5, Runtime::Corosensei)],
};

fn on_corosensei(_processors: usize) -> Sample {
    let mut coroutine = Coroutine::<u64, u64, ()>::new(|yielder, mut number| {
        loop {
            number = yielder.suspend(number + 1);
        }
    });
    let mut laps = Laps::start();
    while let Some(number) = laps.next() {
        assert_eq!(coroutine.resume(number), CoroutineResult::Yield(number + 1));
    }
    laps.nanos_each(1)
}
