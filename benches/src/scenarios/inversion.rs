//! The wait for a lock that a lax job holds, beside computing jobs of middle urgency.
//!
//! In each round the lax job has the lock, with all of its critical section still to do, when the
//! urgent one asks. On cool-jazz it would never get to lock beside the others, so it is made lax only
//! once it has.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use crate::load::{BURST, Load, compute};
use crate::measure::delays;
use crate::runtimes::{NICE, Runtime, jazz};
use crate::scenario::{Entry, Sample, Scenario, Target};

const CRITICAL_SECTION: Duration = Duration::from_millis(1);
const PAUSE: Duration = Duration::from_millis(2);
const ROUNDS: usize = 1000;
/// A slow peer gets through fewer rounds.
const LIMIT: Duration = Duration::from_millis(2500);

pub(super) static INVERSION: Scenario = Scenario {
    name: "inversion",
    about: "the p99 wait for a lock that a lax job holds for 1 ms, beside computing of middle urgency",
    unit: "µs",
    entries: &[
        Entry::new(Runtime::CoolJazz, |n| load(n).on_jazz(n, jazz::urgently(on_jazz()))),
        Entry::new(Runtime::Tokio, |n| load(n).on_tokio(n, on_tokio())),
        Entry::new(Runtime::Threads, |n| load(n).on_threads(0, || on_threads(0))),
        Entry::new(Runtime::Nice, |n| load(n).on_threads(NICE / 2, || on_threads(NICE))),
    ],
    targets: &[Target::AtMost(1300.0)],
};

fn load(processors: usize) -> Load {
    Load { handlers: processors, step: || compute(BURST) }
}

/// Times how long each round's lock takes to get.
struct Waits {
    start: Instant,
    waits: Vec<Duration>,
}

impl Waits {
    fn start() -> Waits {
        Waits { start: Instant::now(), waits: Vec::with_capacity(ROUNDS) }
    }

    fn wants_more(&self) -> bool {
        self.waits.len() < ROUNDS && self.start.elapsed() < LIMIT
    }

    /// `is_done` is the lock's value, which the critical section sets.
    fn note(&mut self, asked: Instant, is_done: &mut bool) {
        self.waits.push(asked.elapsed());
        assert!(std::mem::take(is_done), "the lock was got before the section had ended");
    }

    fn p99(self) -> Sample {
        let rounds = self.waits.len();
        delays(self.waits, 990).with("rounds", rounds as f64)
    }
}

fn critical_section(is_done: &mut bool) {
    compute(CRITICAL_SECTION);
    *is_done = true;
}

async fn on_jazz() -> Sample {
    use cool_jazz::sync::{Mutex, oneshot::channel};
    let (lock, mut waits) = (Arc::new(Mutex::new(false)), Waits::start());
    while waits.wants_more() {
        let (held, (locked, is_locked), (go, may_go)) = (lock.clone(), channel(), channel());
        let holder = jazz::current().task("lax").priority(1).spawn(async move {
            let mut guard = held.lock().await;
            locked.send(()).unwrap();
            may_go.await.unwrap();
            critical_section(&mut guard);
        });
        is_locked.await.unwrap();
        holder.unwrap().control().set_priority(-1);
        cool_jazz::time::sleep(PAUSE).await;
        let asked = Instant::now();
        go.send(()).unwrap();
        waits.note(asked, &mut *lock.lock().await);
    }
    waits.p99()
}

async fn on_tokio() -> Sample {
    let (lock, mut waits) = (Arc::new(tokio::sync::Mutex::new(false)), Waits::start());
    while waits.wants_more() {
        let mut guard = lock.clone().lock_owned().await;
        tokio::time::sleep(PAUSE).await;
        let asked = Instant::now();
        tokio::spawn(async move { critical_section(&mut guard) });
        waits.note(asked, &mut *lock.lock().await);
    }
    waits.p99()
}

fn on_threads(nice: i32) -> Sample {
    let (lock, mut waits) = (std::sync::Mutex::new(false), Waits::start());
    let (barrier, is_over) = (std::sync::Barrier::new(2), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            rustix::process::nice(nice).expect("anyone may be nicer");
            while !is_over.load(SeqCst) {
                let mut guard = lock.lock().unwrap();
                barrier.wait();
                barrier.wait();
                critical_section(&mut guard);
                drop(guard);
                barrier.wait();
            }
        });
        while !is_over.load(SeqCst) {
            barrier.wait();
            thread::sleep(PAUSE);
            let asked = Instant::now();
            barrier.wait();
            waits.note(asked, &mut lock.lock().unwrap());
            is_over.store(!waits.wants_more(), SeqCst);
            barrier.wait();
        }
    });
    waits.p99()
}
