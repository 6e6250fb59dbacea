//! How much faster independent pipelines run on two processors than on one, when each stage has a
//! little work to do. It shows what the processors lose to sharing one scheduler.

use std::hint::black_box;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use cool_jazz::{Flow, Port};

use super::speedup::speedup;
use crate::load::sum_to;
use crate::runtimes::{Executor, Runtime, Tokio, jazz};
use crate::scenario::{Entry, Scenario, Target};

pub(super) static PARALLEL: Scenario = Scenario {
    name: "parallel",
    about: "the time of four pipelines with 2 µs of work a message on one processor over that on two",
    unit: "times",
    entries: &[
        Entry::new(Runtime::CoolJazz, |processors| speedup(processors, on_jazz)).only_on(2),
        Entry::new(Runtime::Tokio, |processors| speedup(processors, on_tokio)).only_on(2),
    ],
    targets: &[Target::AtLeast(1.8)],
};

const PIPELINES: usize = 4;
const STAGES: usize = 4;
const MESSAGES: u64 = 20_000;
const WORK: Duration = Duration::from_micros(2);

/// How far to count for that long, by the quickest of several trials.
static COUNT: LazyLock<u64> = LazyLock::new(|| {
    const TRIAL: u64 = 1_000_000;
    let trial = |_| (Instant::now(), black_box(sum_to(TRIAL))).0.elapsed();
    (TRIAL as f64 * WORK.div_duration_f64((0..20).map(trial).min().unwrap())) as u64
});

fn work(number: u64) -> u64 {
    black_box(sum_to(*COUNT));
    number + 1
}

fn check(sum: u64) {
    assert_eq!(sum, MESSAGES * (MESSAGES - 1) / 2 + MESSAGES * STAGES as u64);
}

fn on_jazz(processors: usize) -> Duration {
    let pipeline = || {
        let sink = jazz::current().thread("sink").spawn_fn(0, async |sum, number, _| {
            *sum += work(number);
            Ok(Flow::Continue)
        });
        let (mut next, sink) = sink.unwrap().split();
        for _ in 1..STAGES {
            let stage = jazz::current().thread("stage");
            let stage = stage.spawn_fn(next, async |next: &mut Port<u64>, number, _| {
                next.send(work(number)).await?;
                Ok(Flow::Continue)
            });
            next = stage.unwrap().port();
        }
        let source = async move {
            for number in 0..MESSAGES {
                next.send(number).await.unwrap();
            }
        };
        cool_jazz::spawn(source).unwrap();
        sink
    };
    LazyLock::force(&COUNT);
    jazz::drive(processors, async move {
        let start = Instant::now();
        for sink in [(); PIPELINES].map(|()| pipeline()) {
            check(sink.await.unwrap());
        }
        start.elapsed()
    })
}

fn on_tokio(processors: usize) -> Duration {
    let pipeline = || {
        let (first, mut input) = Tokio::channel();
        tokio::spawn(async move {
            for number in 0..MESSAGES {
                first.send(number).await.unwrap();
            }
        });
        for _ in 1..STAGES {
            let (next, output) = Tokio::channel();
            tokio::spawn(async move {
                while let Some(number) = input.recv().await {
                    next.send(work(number)).await.unwrap();
                }
            });
            input = output;
        }
        tokio::spawn(async move {
            let mut sum = 0;
            while let Some(number) = input.recv().await {
                sum += work(number);
            }
            sum
        })
    };
    LazyLock::force(&COUNT);
    Tokio::drive(processors, async move {
        let start = Instant::now();
        for sink in [(); PIPELINES].map(|()| pipeline()) {
            check(sink.await.unwrap());
        }
        start.elapsed()
    })
}
