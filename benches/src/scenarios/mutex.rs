//! An async mutex, uncontended and contended.

use std::sync::Arc;
use std::time::Instant;

use crate::measure::{Iterations, nanos_each};
use crate::runtimes::{Executor, Runtime, Smol, Tokio, jazz};
use crate::scenario::{Entry, Sample, Scenario, Target};

const TASKS: u64 = 4;
const ROUNDS: u64 = 50_000;

/// The three mutexes have the same methods, and no trait in common.
macro_rules! uncontended {
    ($mutex:ty) => {
        async {
            let (count, mut iterations) = (<$mutex>::new(0), Iterations::start());
            while iterations.next().is_some() {
                *count.lock().await += 1;
            }
            assert_eq!(count.into_inner(), iterations.current());
            iterations.nanos_each(1)
        }
    };
}

/// Each task yields with the lock held, so that the others really wait.
macro_rules! contended {
    ($mutex:ty, $spawn:expr, $yield_now:expr) => {
        async {
            let (count, start) = (Arc::new(<$mutex>::new(0)), Instant::now());
            let task = |count: Arc<$mutex>| async move {
                for _ in 0..ROUNDS {
                    let mut count = count.lock().await;
                    $yield_now().await;
                    *count += 1;
                }
            };
            for handle in (0..TASKS).map(|_| $spawn(task(count.clone()))).collect::<Vec<_>>() {
                let _ = handle.await;
            }
            let count = *count.lock().await;
            finish(start, count)
        }
    };
}

pub(super) static MUTEX: Scenario = Scenario {
    name: "mutex",
    about: "an uncontended lock and unlock",
    unit: "ns",
    entries: &[
        Entry::new(Runtime::CoolJazz, |n| {
            jazz::drive(n, uncontended!(cool_jazz::sync::Mutex<u64>))
        }),
        Entry::new(Runtime::Tokio, |n| Tokio::drive(n, uncontended!(tokio::sync::Mutex<u64>))),
        Entry::new(Runtime::Smol, |n| Smol::drive(n, uncontended!(smol::lock::Mutex<u64>))),
    ],
    targets: &[Target::Times(1.0, Runtime::Tokio)],
};

pub(super) static MUTEX_CONTENDED: Scenario = Scenario {
    name: "mutex-contended",
    about: "a lock, a yield and an unlock, among four tasks",
    unit: "ns",
    entries: &[
        Entry::new(Runtime::CoolJazz, |n| {
            use cool_jazz::{spawn, sync::Mutex, yield_now};
            jazz::drive(n, contended!(Mutex<u64>, |task| spawn(task).unwrap(), yield_now))
        }),
        Entry::new(Runtime::Tokio, |n| {
            use tokio::{spawn, sync::Mutex, task::yield_now};
            Tokio::drive(n, contended!(Mutex<u64>, spawn, yield_now))
        }),
    ],
    targets: &[],
};

fn finish(start: Instant, count: u64) -> Sample {
    assert_eq!(count, TASKS * ROUNDS);
    nanos_each(start.elapsed(), count)
}
