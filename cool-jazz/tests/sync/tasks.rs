//! Tasks that stand in the same order under every policy.

use std::sync::Arc;

use cool_jazz::sync::Mutex;
use cool_jazz::time::{self, Time};
use cool_jazz::{JoinHandle, Simulation};

use crate::support::*;

impl Rig<Simulation> {
    /// Starts `body` at `start` milliseconds, and stamps `name` at its end. A higher `rank` has a
    /// higher priority, an earlier deadline and more weight.
    pub(crate) fn ranked(
        &self,
        (name, rank, start): (&'static str, u8, u64),
        body: impl Future<Output = ()> + Send + 'static,
    ) -> JoinHandle<()> {
        let task = self.task(name).priority(rank.into()).weight(1 << rank);
        let (task, log) = (task.deadline(at(1000 - u64::from(rank))), self.log.clone());
        let task = task.spawn(async move {
            if at(start) > Time::ZERO {
                time::sleep(at(start)).await;
            }
            body.await;
            log.stamp(name);
        });
        task.unwrap()
    }
}

pub(crate) fn mutex(name: &'static str) -> Arc<Mutex<()>> {
    Arc::new(Mutex::new(()).named(name))
}

pub(crate) fn work(millis: u64) -> impl Future<Output = ()> {
    time::work(ms(millis))
}

/// Computes for `millis` with `mutex` locked.
pub(crate) fn hold(mutex: &Arc<Mutex<()>>, millis: u64) -> impl Future<Output = ()> + use<> {
    let mutex = mutex.clone();
    async move {
        let _guard = mutex.lock().await;
        work(millis).await;
    }
}

/// Sleeps for `millis` with `mutex` locked.
pub(crate) fn sleep_with(mutex: &Arc<Mutex<()>>, millis: u64) -> impl Future<Output = ()> + use<> {
    let mutex = mutex.clone();
    async move {
        let _guard = mutex.lock().await;
        time::sleep(ms(millis)).await;
    }
}
