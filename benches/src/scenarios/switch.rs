//! Resuming a bare coroutine, which adds one and suspends.

// The runtime keeps its coroutines private, so they are compiled here from its source. A test
// build leaves them out, as their unit tests would come along.
#[cfg(not(test))]
#[allow(dead_code, unused_imports)]
#[path = "../../../cool-jazz/src/platform/stack/mod.rs"]
mod stack;

use corosensei::{Coroutine, CoroutineResult};

use crate::measure::Iterations;
use crate::runtimes::Runtime;
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static SWITCH: Scenario = Scenario {
    name: "switch",
    about: "a resume and a suspend of a bare coroutine",
    unit: "ns",
    entries: &[
        #[cfg(not(test))]
        Entry::new(Runtime::CoolJazz, on_jazz).only_on(1),
        Entry::new(Runtime::Corosensei, on_corosensei).only_on(1),
    ],
    targets: &[Target::Times(1.5, Runtime::Corosensei)],
};

#[cfg(not(test))]
fn on_jazz(_processors: usize) -> Sample {
    // This switch carries no value.
    let slot = std::rc::Rc::new(std::cell::Cell::new(0));
    let (stack, inside) = (stack::Stack::map(256 << 10).unwrap(), slot.clone());
    let mut coroutine = stack::Coroutine::new(stack, "switch".into(), move || {
        loop {
            inside.set(inside.get() + 1);
            stack::suspend();
        }
    });
    let mut iterations = Iterations::start();
    while let Some(number) = iterations.next() {
        slot.set(number);
        assert!(coroutine.resume() == stack::Resumed::Suspended && slot.get() == number + 1);
    }
    iterations.nanos_each(1)
}

fn on_corosensei(_processors: usize) -> Sample {
    let mut coroutine = Coroutine::<u64, u64, ()>::new(|yielder, mut number| {
        loop {
            number = yielder.suspend(number + 1);
        }
    });
    let mut iterations = Iterations::start();
    while let Some(number) = iterations.next() {
        assert_eq!(coroutine.resume(number), CoroutineResult::Yield(number + 1));
    }
    iterations.nanos_each(1)
}
