//! Many messages, inputs and senders at one mailbox.

use std::future::pending;
use std::time::Duration;

use cool_jazz::mailbox::{Late, Overflow};
use cool_jazz::thread::{ThreadBuilder, Unstarted};
use cool_jazz::{Flow, Port, Reply, ThreadHandle, spawn, time};
use futures::future::join_all;

use super::pattern::{
    Pattern, join_each, pattern, rank, settle, shuffled, spawn_each, spawn_ranked,
};
use crate::runtimes::jazz;

pub(super) fn patterns() -> Vec<Pattern> {
    vec![
        pattern!(backlog),
        pattern!(backlog_ranked),
        pattern!(backlog_terminated),
        pattern!(backlog_reprioritised),
        pattern!(backlog_expired),
        pattern!(flush),
        pattern!(save_and_replay),
        pattern!(receive_if),
        pattern!(mailbox_barriers),
        pattern!(overtaking),
        pattern!(drop_oldest_past_barriers),
        pattern!(drop_least_urgent),
        pattern!(inputs),
        pattern!(inputs_closed),
        pattern!(close_waiters),
        pattern!(senders),
        pattern!(senders_suspended),
        pattern!(senders_refused),
        pattern!(sends_in_one_task),
        pattern!(callers),
        pattern!(calls_in_one_task),
    ]
}

pub(super) fn unbounded<M: Send + 'static>() -> ThreadBuilder<M> {
    jazz::current().thread("receiver").capacity(usize::MAX)
}

/// A thread that counts its messages.
pub(super) fn counter(thread: ThreadBuilder<usize>) -> ThreadHandle<usize, usize> {
    start_counter(thread.prepare().unwrap())
}

fn start_counter(thread: Unstarted<usize>) -> ThreadHandle<usize, usize> {
    thread.spawn_fn(0, async |count, _, _| {
        *count += 1;
        Ok(Flow::Continue)
    })
}

/// A thread that ends after `n` messages, and gives how many were yet to come.
pub(super) fn expecting(n: usize) -> ThreadHandle<usize, usize> {
    let thread = unbounded().spawn_fn(n, async |left, _, _| {
        *left -= 1;
        Ok(if *left == 0 { Flow::Stop } else { Flow::Continue })
    });
    thread.unwrap()
}

pub(super) async fn count_of(counter: ThreadHandle<usize, usize>) -> usize {
    counter.join().await.unwrap()
}

/// A thread that has yet to start, after `send` has been called with each number below `n`.
fn filled(
    thread: ThreadBuilder<usize>,
    n: usize,
    send: impl Fn(&Port<usize>, usize),
) -> Unstarted<usize> {
    let thread = thread.prepare().unwrap();
    let port = thread.port();
    (0..n).for_each(|i| send(&port, i));
    thread
}

fn plain(port: &Port<usize>, i: usize) {
    port.send(i).try_now().unwrap();
}

fn ranked(port: &Port<usize>, i: usize) {
    port.send(i).priority(rank(i)).try_now().unwrap();
}

async fn drain(thread: Unstarted<usize>) -> usize {
    count_of(start_counter(thread)).await
}

pub(super) async fn backlog(n: usize) {
    assert_eq!(drain(filled(unbounded(), n, plain)).await, n);
}

async fn backlog_ranked(n: usize) {
    assert_eq!(drain(filled(unbounded(), n, ranked)).await, n);
}

pub(super) async fn backlog_terminated(n: usize) {
    let thread = filled(unbounded(), n, plain).spawn_fn((), async |_, _, _| pending().await);
    settle().await;
    thread.control().terminate();
    assert!(thread.join().await.unwrap_err().is_cancelled());
}

/// The thread's priority changes a few times, and with it that of every message.
pub(super) async fn backlog_reprioritised(n: usize) {
    let thread = start_counter(filled(unbounded().by_urgency(), n, plain));
    (1..5).for_each(|priority| thread.control().set_priority(-priority));
    assert_eq!(count_of(thread).await, n);
}

pub(super) async fn backlog_expired(n: usize) {
    let deadline = super::timers::after_making(n);
    let send = |port: &Port<_>, i| port.send(i).deadline(deadline).try_now().unwrap();
    let thread = filled(unbounded().late(Late::Expire), n, send);
    time::sleep(deadline + Duration::from_millis(1)).await;
    assert_eq!(drain(thread).await, 0);
}

pub(super) async fn flush(n: usize) {
    let thread = filled(unbounded(), n, plain);
    assert_eq!(thread.port().flush(|i| i % 2 == 1), n / 2);
    assert_eq!(drain(thread).await, n - n / 2);
}

pub(super) async fn save_and_replay(n: usize) {
    let thread = filled(unbounded(), n, plain).spawn_fn((n, 0), async |(n, seen), i, cx| {
        *seen += 1;
        if seen <= n {
            cx.save("later", i);
        }
        if seen == n {
            assert_eq!(cx.replay("later"), *n);
        }
        Ok(Flow::Continue)
    });
    assert_eq!(thread.join().await.unwrap().1, 2 * n);
}

/// One selective receive passes over all the others, which come one at a time.
async fn receive_if(n: usize) {
    let thread = unbounded().priority(1).spawn_fn(n, async |last, _: usize, cx| {
        cx.receive_if(|i| i == last).await?;
        Ok(Flow::Stop)
    });
    let thread = thread.unwrap();
    for i in 0..=n {
        thread.port().send(i).await.unwrap();
        cool_jazz::yield_now().await;
    }
    thread.join().await.unwrap();
}

async fn mailbox_barriers(n: usize) {
    let send = |port: &Port<_>, i| match i % 3 {
        0 => port.send(i).barrier().try_now().unwrap(),
        _ => ranked(port, i),
    };
    assert_eq!(drain(filled(unbounded().by_urgency(), n, send)).await, n);
}

/// The later half overtakes the earlier.
async fn overtaking(n: usize) {
    let send = |port: &Port<_>, i| match i < n / 2 {
        true => ranked(port, i),
        false => port.send(i).overtake().try_now().unwrap(),
    };
    assert_eq!(drain(filled(unbounded().by_urgency(), n, send)).await, n);
}

/// The oldest messages are barriers, which cannot be dropped.
async fn drop_oldest_past_barriers(n: usize) {
    let send = |port: &Port<_>, i| match i < n / 4 {
        true => port.send(i).barrier().try_now().unwrap(),
        false => plain(port, i),
    };
    let thread = unbounded().capacity(n / 2).overflow(Overflow::DropOldest);
    assert_eq!(drain(filled(thread, n, send)).await, n / 2);
}

async fn drop_least_urgent(n: usize) {
    let thread = unbounded().capacity(n / 2).overflow(Overflow::DropLeastUrgent);
    assert_eq!(drain(filled(thread, n, ranked)).await, n / 2);
}

fn open_inputs(port: &Port<usize>, n: usize) -> Vec<Port<usize>> {
    (0..n).map(|i| port.input(|i| i).on_end(i).open().unwrap()).collect()
}

/// Each carries a message and is dropped.
pub(super) async fn inputs(n: usize) {
    let thread = counter(unbounded());
    shuffled(open_inputs(&thread.port(), n)).into_iter().for_each(|input| plain(&input, 0));
    assert_eq!(count_of(thread).await, 2 * n);
}

/// The thread ends while they are open.
pub(super) async fn inputs_closed(n: usize) {
    let thread = counter(unbounded());
    let inputs = open_inputs(&thread.port(), n);
    thread.control().terminate();
    for input in inputs {
        input.closed().await;
    }
}

pub(super) async fn close_waiters(n: usize) {
    let port = counter(unbounded()).port();
    let waiters = spawn_each(n, |_| {
        let port = port.clone();
        async move { port.closed().await }
    });
    settle().await;
    port.close();
    join_each(waiters).await;
}

/// A full mailbox, which nothing empties yet.
fn full() -> Unstarted<usize> {
    filled(unbounded().capacity(1), 1, plain)
}

async fn send_one(port: Port<usize>) -> bool {
    port.send(0).await.is_ok()
}

async fn senders(n: usize) {
    let thread = full();
    spawn_ranked(n, |_| send_one(thread.port()));
    settle().await;
    assert_eq!(drain(thread).await, n + 1);
}

/// Half are suspended, and the others have to get past them.
async fn senders_suspended(n: usize) {
    let thread = full();
    let mut senders = spawn_each(n, |_| send_one(thread.port()));
    settle().await;
    let behind = senders.split_off(n / 2);
    senders.iter().for_each(|sender| sender.control().suspend());
    let thread = start_counter(thread);
    join_each(behind).await;
    senders.iter().for_each(|sender| sender.control().resume());
    assert_eq!(count_of(thread).await, n + 1);
}

/// The mailbox closes while they wait.
pub(super) async fn senders_refused(n: usize) {
    let thread = full();
    let senders = spawn_each(n, |_| send_one(thread.port()));
    settle().await;
    thread.port().close();
    for sender in senders {
        assert!(!sender.await.unwrap());
    }
}

async fn sends_in_one_task(n: usize) {
    let thread = counter(jazz::current().thread("receiver"));
    let port = thread.port();
    spawn(async move { join_all((0..n).map(|i| port.send(i).priority(rank(i)))).await }).unwrap();
    assert_eq!(count_of(thread).await, n);
}

/// A thread that answers once it has `n` calls, in an order at random.
fn server(n: usize) -> Port<Reply<()>> {
    let thread =
        unbounded().spawn_fn((n, Vec::new()), async |(n, replies), reply: Reply<()>, _| {
            replies.push(reply);
            if replies.len() == *n {
                shuffled(std::mem::take(replies)).into_iter().for_each(|reply| reply.send(()));
            }
            Ok(Flow::Continue)
        });
    thread.unwrap().port()
}

async fn callers(n: usize) {
    let port = server(n);
    let callers = spawn_ranked(n, |_| {
        let port = port.clone();
        async move { port.call(|reply| reply).await.unwrap() }
    });
    join_each(callers).await;
}

async fn calls_in_one_task(n: usize) {
    let port = server(n);
    let calls = async move { join_all((0..n).map(|_| port.call(|reply| reply))).await };
    assert!(jazz::urgently(calls).await.iter().all(Result::is_ok));
}
