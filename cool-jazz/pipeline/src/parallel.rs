//! A stage with several workers, whose results go on in the order of its items.
//!
//! Each item is a task with that item's deadline, which has one of the workers for as long as it needs it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cool_jazz::sync::{self, Semaphore, SemaphorePermit};
use cool_jazz::{JoinHandle, Result};
use parking_lot::Mutex;

use crate::clock::Epoch;
use crate::error::catching;
use crate::graph::Ticket;
use crate::group::Member;
use crate::intake::InHand;
use crate::item::Item;
use crate::link::Content;
use crate::output::{Outlet, Output};
use crate::runner::Body;
use crate::stage::Stage;

pub(crate) struct Parallel<S: Stage> {
    shared: Arc<Shared<S>>,
    epoch: Epoch,
    next_number: u64,
    /// A worker for the next item. While none is free, items stay in the queue and under its rule.
    reserved: Option<SemaphorePermit>,
    tasks: VecDeque<JoinHandle<()>>,
}

struct Shared<S: Stage> {
    idle: Mutex<Vec<Worker<S>>>,
    free: Semaphore,
    /// Bounds the results that wait for an earlier one.
    window: Semaphore,
    reorder: sync::Mutex<Reorder<S::Out>>,
    member: Member,
}

struct Worker<S: Stage> {
    stage: S,
    out: Output<S::Out>,
}

struct Reorder<T> {
    next_number: u64,
    done: BTreeMap<u64, Done<T>>,
    out: Output<T>,
}

struct Done<T> {
    epoch: Epoch,
    results: Vec<Content<T>>,
}

impl<S: Stage> Parallel<S> {
    pub(crate) fn new(stages: Vec<S>, outlet: Arc<Outlet<S::Out>>, member: Member) -> Parallel<S> {
        let worker = |stage| {
            let mut out = Output::keeping(outlet.clone());
            out.begin(member.clock().epoch());
            Worker { stage, out }
        };
        let shared = Shared {
            free: Semaphore::new(stages.len()).named("a parallel stage's workers"),
            window: Semaphore::new(2 * stages.len()).named("a parallel stage's results"),
            idle: Mutex::new(stages.into_iter().map(worker).collect()),
            reorder: sync::Mutex::new(Reorder {
                next_number: 0,
                done: BTreeMap::new(),
                out: Output::new(outlet),
            }),
            member,
        };
        Parallel {
            shared: Arc::new(shared),
            epoch: 0,
            next_number: 0,
            reserved: None,
            tasks: VecDeque::new(),
        }
    }

    /// The next place in the order.
    async fn number(&mut self) -> u64 {
        self.shared.window.wait().await;
        self.next_number += 1;
        self.next_number - 1
    }

    async fn pass_in_order(&mut self, results: Vec<Content<S::Out>>) {
        let number = self.number().await;
        self.shared.complete(number, Done { epoch: self.epoch, results }).await;
    }

    /// Waits until the workers are idle, and takes them.
    async fn recall(&mut self) -> Vec<Worker<S>> {
        while let Some(task) = self.tasks.front_mut() {
            let _ = task.await;
            self.tasks.pop_front();
        }
        std::mem::take(&mut self.shared.idle.lock())
    }
}

impl<S: Stage> Shared<S> {
    async fn work(&self, item: Item<S::In>, in_hand: InHand, epoch: Epoch) -> Result<Done<S::Out>> {
        let mut worker = self.idle.lock().pop().expect("the semaphore counts the idle workers");
        worker.catch_up(epoch);
        worker.stage.process(item, &mut worker.out).await?;
        let (results, mut idle) = (worker.out.take_kept(), self.idle.lock());
        idle.push(worker);
        in_hand.finish(&self.member.node, self.member.clock());
        Ok(Done { epoch, results })
    }

    async fn complete(&self, number: u64, done: Done<S::Out>) {
        let reorder = &mut *self.reorder.lock().await;
        reorder.done.insert(number, done);
        while let Some(Done { epoch, results }) = reorder.done.remove(&reorder.next_number) {
            reorder.out.begin(epoch);
            for content in results {
                reorder.out.pass(content).await;
            }
            reorder.next_number += 1;
            self.window.post();
        }
    }
}

impl<S: Stage> Worker<S> {
    fn catch_up(&mut self, epoch: Epoch) {
        if self.out.epoch() != epoch {
            self.out.begin(epoch);
            self.stage.reset();
        }
    }
}

impl<S: Stage> Body for Parallel<S> {
    type In = S::In;

    async fn item(
        &mut self,
        item: Item<S::In>,
        work: &mut Option<(InHand, Option<Ticket>)>,
    ) -> Result<()> {
        let (number, epoch, shared) = (self.number().await, self.epoch, self.shared.clone());
        let mut worker = match self.reserved.take() {
            Some(worker) => worker,
            None => shared.free.acquire().await,
        };
        let (mut in_hand, ticket) = work.take().expect("an item comes with its work");
        let (node, clock) = (&shared.member.node, shared.member.clock());
        let task =
            clock.runtime().task(&*node.name).deadline(clock.deadline(item.time, node.latency()));
        let task = task.priority(node.priority.load(Relaxed)).weight(node.weight.load(Relaxed));
        while self.tasks.front().is_some_and(JoinHandle::is_finished) {
            self.tasks.pop_front();
        }
        self.tasks.push_back(task.spawn(async move {
            worker.adopt();
            in_hand.restart(shared.member.clock());
            let outcome = catching(shared.work(item, in_hand, epoch)).await;
            match outcome {
                Ok(done) => {
                    drop(worker);
                    shared.complete(number, done).await;
                }
                Err(cause) => shared.member.fail(cause),
            }
            drop(ticket);
        })?);
        self.reserved = Some(self.shared.free.acquire().await);
        Ok(())
    }

    async fn gap(&mut self, time: Duration) {
        self.pass_in_order(vec![Content::Gap(time)]).await;
    }

    async fn end(&mut self) -> Result<()> {
        let (mut workers, mut results) = (self.recall().await, Vec::new());
        for worker in &mut workers {
            worker.catch_up(self.epoch);
            worker.stage.drain(&mut worker.out).await?;
            results.extend(worker.out.take_kept());
        }
        *self.shared.idle.lock() = workers;
        results.push(Content::End);
        self.pass_in_order(results).await;
        Ok(())
    }

    fn begin(&mut self, epoch: Epoch, _: bool) {
        self.epoch = epoch;
    }

    async fn finish(&mut self) -> Result<()> {
        for mut worker in self.recall().await {
            worker.stage.finish().await?;
        }
        Ok(())
    }
}

impl<S: Stage> Drop for Parallel<S> {
    fn drop(&mut self) {
        self.tasks.iter().for_each(|task| task.control().terminate());
    }
}
