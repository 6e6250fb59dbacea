//! Many sleeps, timeouts, tickers and delayed messages.

use std::future::pending;
use std::time::Duration;

use cool_jazz::time::{self, Time};
use futures::future::join_all;

use super::mailboxes::{count_of, counter, expecting, unbounded};
use super::pattern::{Pattern, begin, join_each, pattern, random, shuffled, spawn_each};

pub(super) fn patterns() -> Vec<Pattern> {
    vec![
        pattern!(sleeps_at_one_instant),
        pattern!(sleeps_at_random),
        pattern!(sleeps_in_one_task),
        pattern!(timeouts_cancelled),
        pattern!(released_at_one_instant),
        pattern!(released_at_random),
        pattern!(tickers),
        pattern!(tickers_stopped),
    ]
}

const FAR: Duration = Duration::from_secs(1000);

/// A time by which `n` items will have been made.
pub(super) fn after_making(n: usize) -> Time {
    time::now() + Duration::from_micros(5 * n as u64)
}

/// The time of item `i` of `n`. They come equally thick whatever `n` is, a microsecond apart.
pub(super) fn scattered(start: Time, i: usize, n: usize) -> Time {
    start + Duration::from_nanos(random(i, 1000 * n) as u64)
}

pub(super) async fn sleeps_at_one_instant(n: usize) {
    let end = after_making(n);
    join_each(spawn_each(n, |_| time::sleep(end))).await;
}

async fn sleeps_at_random(n: usize) {
    let start = after_making(n);
    join_each(spawn_each(n, |i| time::sleep(scattered(start, i, n)))).await;
}

async fn sleeps_in_one_task(n: usize) {
    let start = after_making(n);
    join_all((0..n).map(|i| time::sleep(scattered(start, i, n)))).await;
}

async fn timeouts_cancelled(n: usize) {
    let (start, mut timeouts) = (time::now() + FAR, Vec::new());
    for i in 0..n {
        timeouts
            .push(begin(Box::pin(time::timeout(scattered(start, i, n), pending::<()>()))).await);
    }
    drop(shuffled(timeouts));
}

async fn released(n: usize, release: impl Fn(usize) -> Time) {
    let thread = counter(unbounded());
    (0..n).for_each(|i| thread.port().send(i).release(release(i)).try_now().unwrap());
    assert_eq!(count_of(thread).await, n);
}

pub(super) async fn released_at_one_instant(n: usize) {
    let release = after_making(n);
    released(n, |_| release).await;
}

async fn released_at_random(n: usize) {
    let start = after_making(n);
    released(n, |i| scattered(start, i, n)).await;
}

/// All belong to one thread and tick once. They end with it.
pub(super) async fn tickers(n: usize) {
    let (thread, start) = (expecting(n), after_making(n));
    let port = thread.port();
    for i in 0..n {
        port.every(FAR, move |_| i).first(scattered(start, i, n)).start().unwrap();
    }
    assert_eq!(thread.join().await.unwrap(), 0);
}

async fn tickers_stopped(n: usize) {
    let port = counter(unbounded()).port();
    let tickers = (0..n).map(|i| port.every(FAR, move |_| i).start().unwrap()).collect();
    shuffled(tickers).into_iter().for_each(|ticker| ticker.stop());
}
