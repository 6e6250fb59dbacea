//! Whether lax work in bulk holds up urgent work. A task of priority 9 sleeps 2 ms in a loop beside
//! each pattern, and the value is its worst lateness. Each pattern's is an extra key, and so are the
//! figures that some of them give of their own.
//!
//! Patterns are chosen as in `growth`.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use cool_jazz::time;

use super::pattern::{Pattern, chosen, chosen_here, join_each, pattern, settle, spawn_each};
use super::{io, locks, mailboxes, tasks, timers};
use crate::kernel;
use crate::load::sum_to;
use crate::runtimes::{Runtime, jazz};
use crate::scenario::{Entry, Sample, Scenario};

pub(in crate::scenarios) static BULK: Scenario = Scenario {
    name: "bulk",
    about: "the worst lateness of an urgent 2 ms sleep beside lax work in bulk, of those named $PATTERN",
    unit: "µs",
    entries: &[Entry::new(Runtime::CoolJazz, on_jazz).self_limited()],
    targets: &[],
};

const PERIOD: Duration = Duration::from_millis(2);
/// A pattern that has not ended by then counts as that late.
const LIMIT: Duration = Duration::from_secs(30);
/// How long memory is given to go back.
const AFTERMATH: Duration = Duration::from_secs(3);

/// What this process's pattern has measured besides.
static FIGURES: Mutex<Vec<(&str, f64)>> = Mutex::new(Vec::new());

fn patterns() -> Vec<Pattern> {
    use io::descriptor_waiters;
    use locks::{
        barrier, condvar_all, rwlock_readers, rwlock_waiting_readers, semaphore_hand_overs,
        semaphore_holders, semaphore_in_one_task, watch_receivers,
    };
    use mailboxes::{
        backlog_expired, backlog_reprioritised, backlog_terminated, close_waiters, flush, inputs,
        inputs_closed, save_and_replay, senders_refused,
    };
    use tasks::{
        exit_watchers, join_chain_urgently, join_unordered, join_unordered_urgently, statistics,
    };
    use timers::{released_at_one_instant, sleeps_at_one_instant, tickers};
    vec![
        pattern!(nothing),
        pattern!(join_unordered),
        pattern!(join_unordered_urgently),
        pattern!(join_chain_urgently),
        pattern!(exit_watchers).items(200_000),
        pattern!(statistics).items(200_000),
        pattern!(semaphore_in_one_task),
        pattern!(semaphore_holders),
        pattern!(semaphore_hand_overs).items(5_000),
        pattern!(rwlock_readers).items(200_000),
        pattern!(rwlock_waiting_readers).items(200_000),
        pattern!(watch_receivers).items(200_000),
        pattern!(condvar_all).items(200_000),
        pattern!(barrier).items(200_000),
        pattern!(inputs).items(200_000),
        pattern!(inputs_closed).items(200_000),
        pattern!(close_waiters).items(200_000),
        pattern!(senders_refused).items(200_000),
        pattern!(backlog_terminated).items(3_000_000),
        pattern!(backlog_reprioritised).items(300_000),
        pattern!(backlog_expired).items(300_000),
        pattern!(flush).items(1_000_000),
        pattern!(save_and_replay).items(1_000_000),
        pattern!(sleeps_at_one_instant).items(300_000),
        pattern!(released_at_one_instant).items(300_000),
        pattern!(tickers).items(200_000),
        pattern!(descriptor_waiters).items(200_000),
        pattern!(timers_during_a_job).items(200_000),
        pattern!(memory_after_messages).items(10_000_000),
        pattern!(memory_after_tasks).items(1_000_000),
    ]
}

fn on_jazz(processors: usize) -> Sample {
    if let Some((pattern, items)) = chosen_here(patterns()) {
        return beside_the_timer(&pattern, items, processors);
    }
    eprintln!("{:<32} {:>10} {:>10}", format!("on {processors}"), "items", "µs late");
    chosen(patterns()).fold(Sample::new(0.0), |mut sample, pattern| {
        let measured = pattern.in_child(&BULK, pattern.items, processors, LIMIT);
        let Sample { value, extra } = measured.unwrap_or(Sample::new(LIMIT.as_micros() as f64));
        let figures: String = extra.iter().map(|(key, it)| format!("  {key} {it:.1}")).collect();
        eprintln!("{:<32} {:>10} {value:>10.0}{figures}", pattern.name, pattern.items);
        sample.extra.extend(extra);
        Sample { value: sample.value.max(value), ..sample }.with(&pattern.name, value)
    })
}

fn beside_the_timer(pattern: &Pattern, items: usize, processors: usize) -> Sample {
    static HAS_ENDED: AtomicBool = AtomicBool::new(false);
    let runtime = pattern.runtime(processors);
    let timer = runtime.task("timer").priority(9).spawn(async {
        let mut worst = Duration::ZERO;
        while !HAS_ENDED.load(Relaxed) {
            let end = time::now() + PERIOD;
            time::sleep(end).await;
            worst = worst.max(time::now() - end);
        }
        worst
    });
    runtime.spawn((pattern.run)(items)).unwrap().blocking().unwrap();
    HAS_ENDED.store(true, Relaxed);
    let worst = Sample::new(timer.unwrap().blocking().unwrap().as_secs_f64() * 1e6);
    FIGURES.lock().unwrap().iter().fold(worst, |sample, &(key, figure)| sample.with(key, figure))
}

/// The machine's own noise, beside a task that only computes.
async fn nothing(_: usize) {
    crate::load::compute(Duration::from_secs(1));
}

/// Lax timers fall due while an urgent job computes.
async fn timers_during_a_job(n: usize) {
    // A microsecond for each timer, so that the job is there for all of them.
    let length = Duration::from_micros(n as u64);
    let speed_from = move |start| {
        jazz::urgently(async move {
            time::sleep(start).await;
            let (start, mut steps) = (Instant::now(), 0.0);
            while start.elapsed() < length {
                sum_to(1_000);
                steps += 1.0;
            }
            steps / start.elapsed().as_secs_f64()
        })
    };
    let alone = speed_from(time::now()).await;
    let start = timers::after_making(n);
    let sleepers = spawn_each(n, |i| time::sleep(timers::scattered(start, i, n)));
    let beside = speed_from(start).await;
    join_each(sleepers).await;
    FIGURES.lock().unwrap().push(("% of its speed kept", 100.0 * beside / alone));
}

async fn memory_after_messages(n: usize) {
    memory_after("MiB left by messages", mailboxes::backlog(n)).await;
}

async fn memory_after_tasks(n: usize) {
    let backlog = async {
        let (sender, receiver) = cool_jazz::sync::watch::channel(());
        let tasks = spawn_each(n, |_| {
            let mut receiver = receiver.clone();
            async move { receiver.changed().await.unwrap() }
        });
        settle().await;
        sender.send(());
        join_each(tasks).await;
    };
    memory_after("MiB left by tasks", backlog).await;
}

async fn memory_after(key: &'static str, backlog: impl Future<Output = ()>) {
    let before = kernel::resident_bytes();
    backlog.await;
    time::sleep(AFTERMATH).await;
    let left = cool_jazz::blocking(kernel::resident_bytes) - before;
    FIGURES.lock().unwrap().push((key, left / f64::from(1 << 20)));
}
