//! A suspended thread keeps nothing that it waits for from the others.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;

use cool_jazz::sync::{Condvar, Mutex, RwLock, Semaphore, oneshot};
use cool_jazz::{Flow, Handle, JoinHandle, Result};
use futures::FutureExt;

use crate::support::*;
use crate::worlds::*;

/// Spawns a task, and returns once that has had to wait.
async fn waiter<F>(runtime: &Handle, priority: i32, wait: F) -> Result<JoinHandle<()>>
where
    F: Future<Output = ()> + Send + 'static,
{
    let (waits, is_waiting) = oneshot::channel();
    let task = runtime.task("waiter").priority(priority).spawn(async move {
        let (mut wait, mut waits) = (pin!(wait), Some(waits));
        poll_fn(|cx| {
            let poll = wait.as_mut().poll(cx);
            waits.take().map(|waits| waits.send(()));
            poll
        })
        .await;
    })?;
    is_waiting.await?;
    Ok(task)
}

/// `release` lets the first of two waiters go on, which is suspended before it can run.
async fn passes_on<F: Future<Output = ()> + Send + 'static>(
    runtime: &Handle,
    wait: impl Fn() -> F,
    release: impl FnOnce() + Send + 'static,
) -> Outcome {
    let (first, second) = (waiter(runtime, 2, wait()).await?, waiter(runtime, 1, wait()).await?);
    let control = first.control();
    let releaser = runtime.task("releaser").priority(3).preemptible(false);
    let release = async move {
        release();
        control.suspend();
    };
    releaser.spawn(release)?.await?;
    second.await?;
    assert!(!first.is_finished());
    first.control().resume();
    Ok(first.await?)
}

fn leak<T>(lock: T) -> &'static T {
    Box::leak(Box::new(lock))
}

#[test]
fn what_it_has_been_granted_goes_to_the_next() -> Outcome {
    on_one_processor(async |runtime| {
        let lock = leak(Mutex::new(()));
        let held = lock.lock().await;
        passes_on(runtime, || lock.lock().map(drop), || drop(held)).await?;

        let lock = leak(RwLock::new(()));
        let held = lock.write().await;
        passes_on(runtime, || lock.write().map(drop), || drop(held)).await?;

        let slots = leak(Semaphore::new(0));
        passes_on(runtime, || slots.acquire().map(drop), || slots.post()).await?;

        let (lock, changed) = leak((Mutex::new(()), Condvar::new()));
        let notified = || async { drop(changed.wait(lock.lock().await).await) };
        passes_on(runtime, notified, || changed.notify_one()).await
    })
}

#[test]
fn room_that_it_has_been_called_to_goes_to_the_next() -> Outcome {
    on_one_processor(async |runtime| {
        let sink =
            runtime.thread("sink").capacity(1).spawn_fn((), async |_, (), _| Ok(Flow::Continue))?;
        let port = leak(sink.port());
        let room = port.reserve().await?;
        passes_on(runtime, || port.send(()).map(Result::unwrap), || drop(room)).await
    })
}

#[test]
fn the_readers_behind_a_writer_go_ahead() -> Outcome {
    everywhere(async |runtime| {
        let lock = leak(RwLock::new(()));
        let held = lock.read().await;
        let writer = waiter(runtime, 0, lock.write().map(drop)).await?;
        let mut readers = Vec::new();
        for _ in 0..1000 {
            readers.push(waiter(runtime, 0, lock.read().map(drop)).await?);
        }
        writer.control().suspend();
        futures::future::try_join_all(readers).await?;
        assert!(lock.try_read().is_some());
        drop(held);
        assert!(lock.try_write().is_some());
        writer.control().resume();
        Ok(writer.await?)
    })
}

#[test]
fn what_becomes_free_while_it_is_suspended_stays_free() -> Outcome {
    everywhere(async |runtime| {
        let lock = leak(Mutex::new(()));
        let sink = runtime.thread::<()>("sink").capacity(1).prepare()?;
        let port = Arc::new(sink.port());
        let held = (lock.lock().await, port.reserve().await?);
        let locker = waiter(runtime, 9, lock.lock().map(drop)).await?;
        let own = port.clone();
        let sender = waiter(runtime, 9, async move { own.send(()).await.unwrap() }).await?;
        locker.control().suspend();
        sender.control().suspend();
        drop(held);
        assert!(lock.try_lock().is_some() && port.reserve().try_now().is_ok());
        locker.control().resume();
        sender.control().resume();
        locker.await?;
        Ok(sender.await?)
    })
}

#[test]
fn a_waiter_outside_the_runtime_goes_ahead_too() -> Outcome {
    let sim = sim();
    let lock = leak(Mutex::new(()));
    let held = lock.try_lock();
    let first = sim.block_on(waiter(&sim, 1, lock.lock().map(drop)))??;
    let mut second = pin!(lock.lock());
    assert!(second.as_mut().now_or_never().is_none());
    drop(held);
    first.control().suspend();
    assert!(second.now_or_never().is_some());
    Ok(())
}

#[test]
fn a_send_that_it_has_handed_on_is_not_held_back() -> Outcome {
    let sim = sim();
    let port = leak(sim.worker(sim.thread("sink").capacity(1), 1));
    let room = port.reserve().try_now()?;
    let (give, given) = oneshot::channel();
    let maker = sim.spawn(async move {
        let mut send = port.send("sent");
        assert!(futures::poll!(&mut send).is_pending());
        drop(give.send(send));
        std::future::pending::<()>().await;
    })?;
    sim.spawn(async { given.await.unwrap().await })?;
    sim.run();
    maker.control().suspend();
    drop(room);
    assert_eq!(sim.run(), "sent@1");
    Ok(())
}
