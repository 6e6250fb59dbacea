//! An async mutex, alone and fought over.

use std::sync::Arc;
use std::time::Instant;

use crate::measure::{Laps, nanos_each};
use crate::runtimes::{Executor, Runtime, Smol, Tokio, jazz};
use crate::scenario::{Entry, Sample, Scenario, Target};

const RIVALS: u64 = 4;
const ROUNDS: u64 = 50_000;

/// The three mutexes have the same methods, and no trait in common.
macro_rules! alone {
    ($mutex:ty) => {
        async {
            let (count, mut laps) = (<$mutex>::new(0), Laps::start());
            while laps.next().is_some() {
                *count.lock().await += 1;
            }
            assert_eq!(count.into_inner(), laps.current());
            laps.nanos_each(1)
        }
    };
}

/// Each rival yields with the lock held, so that the others really wait.
macro_rules! rivals {
    ($mutex:ty, $spawn:expr, $yield_now:expr) => {
        async {
            let (count, start) = (Arc::new(<$mutex>::new(0)), Instant::now());
            let rival = |count: Arc<$mutex>| async move {
                for _ in 0..ROUNDS {
                    let mut count = count.lock().await;
                    $yield_now().await;
                    *count += 1;
                }
            };
            for end in (0..RIVALS).map(|_| $spawn(rival(count.clone()))).collect::<Vec<_>>() {
                let _ = end.await;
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
        Entry::new(Runtime::CoolJazz, |n| jazz::drive(n, alone!(cool_jazz::sync::Mutex<u64>))),
        Entry::new(Runtime::Tokio, |n| Tokio::drive(n, alone!(tokio::sync::Mutex<u64>))),
        Entry::new(Runtime::Smol, |n| Smol::drive(n, alone!(smol::lock::Mutex<u64>))),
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
            jazz::drive(n, rivals!(Mutex<u64>, |rival| spawn(rival).unwrap(), yield_now))
        }),
        Entry::new(Runtime::Tokio, |n| {
            Tokio::drive(n, rivals!(tokio::sync::Mutex<u64>, tokio::spawn, tokio::task::yield_now))
        }),
    ],
    targets: &[],
};

fn finish(start: Instant, count: u64) -> Sample {
    assert_eq!(count, RIVALS * ROUNDS);
    nanos_each(start.elapsed(), count)
}
