//! Short requests among a few long ones, with no annotations. They arrive at random, at half load.

use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Sender, unbounded};

use crate::load::compute;
use crate::measure::{delays, sleep_until};
use crate::runtimes::{Executor, NICE, Runtime, Tokio, jazz};
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static TAIL: Scenario = Scenario {
    name: "tail",
    about: "the p99 time of requests of 50 µs, when one in 200 takes 50 ms and none says which it is",
    unit: "µs",
    entries: &[
        Entry::new(Runtime::CoolJazz, on_jazz::<0>),
        Entry::new(Runtime::Tokio, on_tokio),
        Entry::new(Runtime::Threads, threads),
        Entry::new(Runtime::Nice, nice::<0>),
    ],
    targets: &[Target::Times(0.02, Runtime::Tokio), Target::Times(2.0, Runtime::Nice)],
};

pub(super) static TAIL_CROWD: Scenario = Scenario {
    name: "tail-crowd",
    about: "`tail`, with 1,000 more long requests that arrive at its start",
    unit: "µs",
    entries: &[
        Entry::new(Runtime::CoolJazz, on_jazz::<1000>),
        Entry::new(Runtime::Nice, nice::<1000>),
    ],
    targets: &[Target::Times(2.0, Runtime::Nice)],
};

const SHORT: Duration = Duration::from_micros(50);
const LONG: Duration = Duration::from_millis(50);
const LONG_SHARE: f64 = 0.005;
const LOAD: f64 = 0.5;
const SPAN: Duration = Duration::from_secs(5);
const POOL: usize = 64;

#[derive(Clone, Copy)]
struct Request {
    due: Instant,
    cost: Duration,
}

impl Request {
    fn serve(self, done: &Sender<(Duration, Duration)>) {
        compute(self.cost);
        // Nobody waits for a crowd.
        let _ = done.send((self.cost, self.due.elapsed()));
    }
}

/// Gives `serve` the same arrivals every time, after the crowd.
fn measure(
    processors: usize,
    crowd: usize,
    serve: impl FnOnce(Vec<Request>, Sender<(Duration, Duration)>) + Send + 'static,
) -> Sample {
    let mean = SHORT.mul_f64(1.0 - LONG_SHARE) + LONG.mul_f64(LONG_SHARE);
    let (gap, mut random) = (mean.div_f64(LOAD * processors as f64), fastrand::Rng::with_seed(1));
    let start = Instant::now() + Duration::from_millis(100);
    let (mut requests, mut due) = (vec![Request { due: start, cost: LONG }; crowd], start);
    while due < start + SPAN {
        due += gap.mul_f64(-(1.0 - random.f64()).ln());
        requests.push(Request { due, cost: if random.f64() < LONG_SHARE { LONG } else { SHORT } });
    }
    let shorts = requests.iter().filter(|it| it.cost == SHORT).count();
    let longs = if crowd == 0 { requests.len() - shorts } else { 0 };
    let (done, results) = unbounded();
    thread::spawn(move || serve(requests, done));
    // Taking each result as it comes would cost a switch of kernel threads.
    sleep_until(due);
    let (mut short, mut long) = (Vec::new(), Vec::new());
    while short.len() < shorts || long.len() < longs {
        let (cost, took) = results.recv().expect("every request is served");
        if cost == SHORT { &mut short } else { &mut long }.push(took);
    }
    let sample = delays(short, 990);
    if crowd == 0 { sample.with("long_p99", delays(long, 990).value) } else { sample }
}

fn on_jazz<const CROWD: usize>(processors: usize) -> Sample {
    measure(processors, CROWD, move |requests, done| {
        jazz::drive(processors, async move {
            for request in requests {
                if request.due > Instant::now() {
                    cool_jazz::time::sleep(request.due).await;
                }
                let done = done.clone();
                cool_jazz::spawn(async move { request.serve(&done) }).unwrap();
            }
            std::future::pending().await
        })
    })
}

fn on_tokio(processors: usize) -> Sample {
    measure(processors, 0, move |requests, done| {
        Tokio::drive(processors, async move {
            for request in requests {
                if request.due > Instant::now() {
                    Tokio::sleep_until(request.due).await;
                }
                let done = done.clone();
                tokio::spawn(async move { request.serve(&done) });
            }
            std::future::pending().await
        })
    })
}

fn threads(processors: usize) -> Sample {
    measure(processors, 0, |requests, done| {
        let pool = pool(POOL, 0, &done);
        dispatch(requests, |_| &pool);
    })
}

/// It is told which requests are long, and each kind has a kernel thread for each processor.
fn nice<const CROWD: usize>(processors: usize) -> Sample {
    measure(processors, CROWD, move |requests, done| {
        let [short, long] = [0, NICE].map(|nice| pool(processors, nice, &done));
        dispatch(requests, |cost| if cost == SHORT { &short } else { &long });
    })
}

fn pool(size: usize, nice: i32, done: &Sender<(Duration, Duration)>) -> Sender<Request> {
    let (sender, requests) = unbounded::<Request>();
    for _ in 0..size {
        let (requests, done) = (requests.clone(), done.clone());
        thread::spawn(move || {
            rustix::process::nice(nice).expect("anyone may be nicer");
            requests.iter().for_each(|request| request.serve(&done));
        });
    }
    sender
}

fn dispatch<'a>(requests: Vec<Request>, pool: impl Fn(Duration) -> &'a Sender<Request>) {
    rustix::thread::set_current_timer_slack(Some(std::num::NonZero::<u64>::MIN)).unwrap();
    for request in requests {
        sleep_until(request.due);
        pool(request.cost).send(request).unwrap();
    }
}
