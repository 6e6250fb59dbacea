//! Many threads and tasks: ready, joined, watched and ended.

use std::future::pending;
use std::time::Duration;

use cool_jazz::policy::{self, Reservation};
use cool_jazz::section::Home;
use cool_jazz::sync::oneshot;
use cool_jazz::{Constraint, Flow, JoinHandle, blocking, scope, spawn, time, yield_now};
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;

use super::mailboxes::expecting;
use super::pattern::{
    Pattern, join_each, pattern, random, rank, settle, shuffled, spawn_each, spawn_ranked,
};
use crate::runtimes::jazz;

pub(super) fn patterns() -> Vec<Pattern> {
    let mut patterns = vec![
        pattern!(join_unordered),
        pattern!(join_unordered_urgently),
        pattern!(join_chain),
        pattern!(join_chain_urgently),
        pattern!(scopes),
        pattern!(exit_watchers),
        pattern!(priority_changes),
        pattern!(suspensions),
        pattern!(terminations),
        pattern!(shutdown),
        pattern!(statistics),
        // The kernel's default limit on mappings allows for about 30,000 stacks.
        pattern!(pooled_sections).items(20_000),
        pattern!(reservations).under("cbs"),
    ];
    patterns.extend(policy::names().map(|name| pattern!(ready).under(name)));
    patterns.extend(policy::names().map(|name| pattern!(pinned).under(name).on_two_processors()));
    patterns
}

/// The tasks end one at a time, and each wakes the waiter.
pub(super) async fn join_unordered(n: usize) {
    let (senders, receivers): (Vec<_>, Vec<_>) = (0..n).map(|_| oneshot::channel()).unzip();
    let spawn = |end| jazz::current().task("job").priority(0).spawn(end).unwrap();
    let mut handles: FuturesUnordered<_> = receivers.into_iter().map(spawn).collect();
    for sender in shuffled(senders) {
        sender.send(()).unwrap();
        handles.next().await.unwrap().unwrap().unwrap();
    }
}

pub(super) async fn join_unordered_urgently(n: usize) {
    jazz::urgently(join_unordered(n)).await;
}

/// Each task joins the one before it. Gives what lets the first end, and the last.
async fn chain(n: usize) -> (oneshot::Sender<()>, JoinHandle<()>) {
    let (start, started) = oneshot::channel();
    let first = spawn(async { started.await.unwrap() }).unwrap();
    let last = (1..n).fold(first, |before, _| spawn(async { before.await.unwrap() }).unwrap());
    settle().await;
    (start, last)
}

async fn join_chain(n: usize) {
    let (start, last) = chain(n).await;
    start.send(()).unwrap();
    last.await.unwrap();
}

pub(super) async fn join_chain_urgently(n: usize) {
    let (start, last) = chain(n).await;
    let waiter = spawn(jazz::urgently(last)).unwrap();
    settle().await;
    start.send(()).unwrap();
    waiter.await.unwrap().unwrap();
}

/// All are open in one task at once.
async fn scopes(n: usize) {
    let (senders, receivers): (Vec<_>, Vec<_>) = (0..n).map(|_| oneshot::channel()).unzip();
    let open = |(i, end)| scope(Constraint::new().with_priority(rank(i)), end);
    let all = spawn(join_all(receivers.into_iter().enumerate().map(open))).unwrap();
    settle().await;
    shuffled(senders).into_iter().for_each(|sender| sender.send(()).unwrap());
    assert!(all.await.unwrap().iter().all(Result::is_ok));
}

pub(super) async fn exit_watchers(n: usize) {
    let (watched, watcher) = (spawn(pending::<()>()).unwrap(), expecting(n));
    let (control, port) = (watched.control(), watcher.port());
    (0..n).for_each(|i| control.on_exit(&port, move |_| i));
    control.terminate();
    assert!(watched.await.unwrap_err().is_cancelled());
    assert_eq!(watcher.join().await.unwrap(), 0);
}

async fn priority_changes(n: usize) {
    let tasks = spawn_each(n, |_| yield_now());
    (0..2 * n).for_each(|i| tasks[random(i, n)].control().set_priority(rank(i)));
    join_each(tasks).await;
}

async fn suspensions(n: usize) {
    let tasks = shuffled(spawn_ranked(n, |_| yield_now()));
    tasks.iter().for_each(|task| task.control().suspend());
    tasks.iter().for_each(|task| task.control().resume());
    join_each(tasks).await;
}

async fn terminations(n: usize) {
    let tasks = shuffled(spawn_each(n, |_| pending::<()>()));
    settle().await;
    tasks.iter().for_each(|task| task.control().terminate());
    for task in tasks {
        assert!(task.await.unwrap_err().is_cancelled());
    }
}

/// Half are idle threads, and half are tasks that never end.
async fn shutdown(n: usize) {
    let runtime = cool_jazz::Runtime::builder().processors(1).build().unwrap();
    let start = |_| {
        runtime.spawn(pending::<()>()).unwrap();
        runtime.thread("idle").spawn_fn((), async |_, (), _| Ok(Flow::Continue)).unwrap()
    };
    let _threads: Vec<_> = (0..n / 2).map(start).collect();
    blocking(|| runtime.shutdown(Duration::from_secs(1000))).unwrap();
}

pub(super) async fn statistics(n: usize) {
    let (start, last) = chain(n).await;
    (0..3).for_each(|_| assert!(jazz::current().stats().threads.len() > n));
    start.send(()).unwrap();
    last.await.unwrap();
}

#[allow(unsafe_code)]
async fn pooled_sections(n: usize) {
    // SAFETY: these sections lend nothing through a thread-local.
    let pool = unsafe { Home::pool(&jazz::current(), 1) }.unwrap();
    let start = |i| {
        let thread = jazz::current().thread::<()>("section").priority(rank(i)).home(&pool);
        thread.stack_size(64 << 10).spawn_section(|section| Ok(section.receive()?)).unwrap()
    };
    let sections: Vec<_> = (0..n).map(start).collect();
    settle().await;
    sections.iter().for_each(|section| section.port().send(()).try_now().unwrap());
    join_each(sections.into_iter().map(|section| section.join()).collect()).await;
}

/// Each task spends its budget and ends, so that its bandwidth lingers while later ones are admitted.
async fn reservations(n: usize) {
    for i in 0..n as u64 {
        let (budget, period) = (Duration::from_nanos(100 + i % 100), Duration::from_secs(1000));
        let task = jazz::current().task("reserved").custom(Reservation::new(budget, period));
        task.spawn(async {}).unwrap().await.unwrap();
    }
}

/// Priorities, deadlines and weights all differ, so no policy gets its threads in order for free.
fn spawn_ready(n: usize, is_pinned: bool) -> Vec<JoinHandle<()>> {
    let start = time::now() + Duration::from_secs(1000);
    let spawn = |i| {
        let task = jazz::current().task("ready").priority(random(i, 50) as i32);
        let task = if is_pinned { task.affinity([0]) } else { task };
        let task =
            task.weight(1 + i as u32 % 7).deadline(start + Duration::from_micros(rank(i) as u64));
        task.spawn(async {
            yield_now().await;
            yield_now().await;
        })
    };
    (0..n).map(spawn).map(Result::unwrap).collect()
}

async fn ready(n: usize) {
    join_each(spawn_ready(n, false)).await;
}

/// They wait for one processor, while the other looks for work again and again.
async fn pinned(n: usize) {
    cool_jazz::thread::Control::current().unwrap().set_affinity([0]);
    yield_now().await;
    let tasks = spawn_ready(n, true);
    let other = jazz::current().task("other").priority(-1).affinity([1]).spawn(async move {
        for _ in 0..n {
            yield_now().await;
        }
    });
    join_each(tasks).await;
    other.unwrap().await.unwrap();
}
