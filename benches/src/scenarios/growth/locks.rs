//! Many holders of a lock, and many waiters for one or for a signal.

use std::future::pending;
use std::sync::Arc;

use cool_jazz::sync::{Barrier, Condvar, Mutex, Notifier, RwLock, Semaphore, oneshot, watch};
use cool_jazz::{spawn, yield_now};
use futures::FutureExt;
use futures::future::join_all;

use super::pattern::{
    Pattern, begin, join_each, pattern, settle, shuffled, spawn_each, spawn_ranked,
};
use crate::runtimes::jazz;

pub(super) fn patterns() -> Vec<Pattern> {
    vec![
        pattern!(mutex_waiters),
        pattern!(mutex_waiters_ranked),
        pattern!(mutex_waiters_suspended),
        pattern!(mutex_waits_given_up),
        pattern!(mutexes_of_one_holder),
        pattern!(semaphore_in_one_task),
        pattern!(semaphore_holders),
        pattern!(semaphore_hand_overs),
        pattern!(rwlock_readers),
        pattern!(rwlock_writes_given_up),
        pattern!(rwlock_waiting_readers),
        pattern!(watch_receivers),
        pattern!(watch_in_one_task),
        pattern!(condvar_all),
        pattern!(condvar_one_by_one),
        pattern!(barrier),
        pattern!(notifiers),
    ]
}

async fn add_one(mutex: Arc<Mutex<usize>>) {
    *mutex.lock().await += 1;
}

async fn mutex_waiters(n: usize) {
    let mutex = Arc::new(Mutex::new(0));
    let (guard, waiters) = (mutex.lock().await, spawn_each(n, |_| add_one(mutex.clone())));
    settle().await;
    drop(guard);
    join_each(waiters).await;
    assert_eq!(*mutex.lock().await, n);
}

async fn mutex_waiters_ranked(n: usize) {
    let mutex = Arc::new(Mutex::new(0));
    let (guard, waiters) = (mutex.lock().await, spawn_ranked(n, |_| add_one(mutex.clone())));
    settle().await;
    drop(guard);
    join_each(waiters).await;
    assert_eq!(*mutex.lock().await, n);
}

/// Half are suspended, and the others have to get past them.
async fn mutex_waiters_suspended(n: usize) {
    let mutex = Arc::new(Mutex::new(0));
    let (guard, mut waiters) = (mutex.lock().await, spawn_each(n, |_| add_one(mutex.clone())));
    settle().await;
    let behind = waiters.split_off(n / 2);
    waiters.iter().for_each(|waiter| waiter.control().suspend());
    drop(guard);
    join_each(behind).await;
    waiters.iter().for_each(|waiter| waiter.control().resume());
    join_each(waiters).await;
    assert_eq!(*mutex.lock().await, n);
}

async fn mutex_waits_given_up(n: usize) {
    let mutex = Arc::new(Mutex::new(0));
    let (_guard, waiters) = (mutex.lock().await, spawn_ranked(n, |_| add_one(mutex.clone())));
    settle().await;
    shuffled(waiters).iter().for_each(|waiter| waiter.control().terminate());
    settle().await;
}

/// Each has a waiter that is more urgent than the holder.
async fn mutexes_of_one_holder(n: usize) {
    let mutexes: Vec<_> = (0..n).map(|_| Arc::new(Mutex::new(0))).collect();
    let guards: Vec<_> = mutexes.iter().map(|mutex| mutex.try_lock().unwrap()).collect();
    let waiters = spawn_ranked(n, |i| add_one(mutexes[i].clone()));
    settle().await;
    drop(shuffled(guards));
    join_each(waiters).await;
}

pub(super) async fn semaphore_in_one_task(n: usize) {
    let semaphore = Semaphore::new(16);
    let uses =
        (0..n).map(|_| semaphore.acquire().then(|permit| yield_now().map(|()| drop(permit))));
    join_all(uses).await;
    assert_eq!(semaphore.available(), 16);
}

/// Every permit is held by a task of its own, and is handed to a waiter.
pub(super) async fn semaphore_holders(n: usize) {
    let (semaphore, (release, released)) = (Arc::new(Semaphore::new(n)), watch::channel(()));
    let holders = spawn_each(n, |_| {
        let (semaphore, mut released) = (semaphore.clone(), released.clone());
        async move { drop((semaphore.acquire().await, released.changed().await)) }
    });
    settle().await;
    let waiters = spawn_each(n, |_| {
        let semaphore = semaphore.clone();
        async move { semaphore.acquire().await }
    });
    settle().await;
    release.send(());
    join_each(holders).await;
    join_each(waiters).await;
    assert_eq!(semaphore.available(), n);
}

/// Every permit is held by a task of its own, and there is one waiter at a time.
pub(super) async fn semaphore_hand_overs(n: usize) {
    let semaphore = Arc::new(Semaphore::new(n));
    let (releases, released): (Vec<_>, Vec<_>) = (0..n).map(|_| oneshot::channel()).unzip();
    for released in released {
        let semaphore = semaphore.clone();
        spawn(async move { drop((semaphore.acquire().await, released.await)) }).unwrap();
    }
    settle().await;
    let mut permits = Vec::new();
    for release in shuffled(releases) {
        release.send(()).unwrap();
        permits.push(semaphore.acquire().await);
    }
}

/// A writer begins to wait for them all and gives up, again and again.
async fn rwlock_writes_given_up(n: usize) {
    let lock = Arc::new(RwLock::new(()));
    spawn_each(n, |_| {
        let lock = lock.clone();
        async move { drop((lock.read().await, pending::<()>().await)) }
    });
    settle().await;
    for _ in 0..n {
        drop(begin(Box::pin(lock.write())).await);
    }
}

/// An urgent writer waits for them all.
pub(super) async fn rwlock_readers(n: usize) {
    let (lock, (release, released)) = (Arc::new(RwLock::new(())), watch::channel(()));
    let readers = spawn_each(n, |_| {
        let (lock, mut released) = (lock.clone(), released.clone());
        async move { drop((lock.read().await, released.changed().await)) }
    });
    settle().await;
    let writer = jazz::current().task("writer").priority(1);
    let writer = writer.spawn(async move { drop(lock.write().await) }).unwrap();
    settle().await;
    release.send(());
    writer.await.unwrap();
    join_each(readers).await;
}

pub(super) async fn rwlock_waiting_readers(n: usize) {
    let lock = Arc::new(RwLock::new(()));
    let guard = lock.write().await;
    let readers = spawn_each(n, |_| {
        let lock = lock.clone();
        async move { drop(lock.read().await) }
    });
    settle().await;
    drop(guard);
    join_each(readers).await;
}

pub(super) async fn watch_receivers(n: usize) {
    let (sender, receiver) = watch::channel(0);
    let receivers = spawn_each(n, |_| {
        let mut receiver = receiver.clone();
        async move { assert_eq!(receiver.changed().await.unwrap(), 1) }
    });
    settle().await;
    sender.send(1);
    join_each(receivers).await;
}

async fn watch_in_one_task(n: usize) {
    let (sender, receiver) = watch::channel(0);
    let mut receivers = vec![receiver; n];
    let all = spawn(async move { join_all(receivers.iter_mut().map(|it| it.changed())).await });
    settle().await;
    sender.send(1);
    assert!(all.unwrap().await.unwrap().iter().all(Result::is_ok));
}

async fn condvar(n: usize, notify: impl FnOnce(&Condvar)) {
    let shared = Arc::new((Mutex::new(false), Condvar::new()));
    let waiters = spawn_each(n, |_| {
        let shared = shared.clone();
        async move {
            let mut is_set = shared.0.lock().await;
            while !*is_set {
                is_set = shared.1.wait(is_set).await;
            }
        }
    });
    settle().await;
    *shared.0.lock().await = true;
    notify(&shared.1);
    join_each(waiters).await;
}

pub(super) async fn condvar_all(n: usize) {
    condvar(n, Condvar::notify_all).await;
}

async fn condvar_one_by_one(n: usize) {
    condvar(n, |condvar| (0..n).for_each(|_| condvar.notify_one())).await;
}

pub(super) async fn barrier(n: usize) {
    let barrier = Arc::new(Barrier::new(n + 1));
    let others = spawn_each(n, |_| {
        let barrier = barrier.clone();
        async move { barrier.wait().await }
    });
    settle().await;
    barrier.wait().await;
    join_each(others).await;
}

/// One at a time is notified, while the others are silent.
async fn notifiers(n: usize) {
    let notifiers: Vec<_> = (0..n).map(|_| Notifier::new(&jazz::current())).collect();
    for notifier in shuffled(notifiers.iter().collect()) {
        let notified = begin(Box::pin(notifier.notified())).await;
        notifier.notify();
        notified.await;
    }
}
