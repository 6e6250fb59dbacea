//! A recursive sum of the numbers of 100,000 leaves, with ten children and a task to a node.

use std::time::Instant;

use futures::FutureExt;

use crate::measure::nanos_each;
use crate::runtimes::{self, Executor, Runtime, Smol, Tokio};
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static TREE: Scenario = Scenario {
    name: "tree",
    about: "a task of a recursive sum over 100,000 leaves",
    unit: "ns",
    entries: &[
        Entry::new(Runtime::CoolJazz, |n| runtimes::jazz::drive(n, time(on_jazz))),
        Entry::new(Runtime::Tokio, |processors| Tokio::drive(processors, time(task::<Tokio>))),
        Entry::new(Runtime::Smol, |processors| Smol::drive(processors, time(task::<Smol>))),
        Entry::new(Runtime::Actix, |_| runtimes::actix::drive(time(on_actix))).only_on(1),
    ],
    targets: &[Target::Times(0.8, Runtime::Tokio)],
};

const LEAVES: u64 = 100_000;
const CHILDREN: u64 = 10;
const NODES: u64 = (LEAVES * CHILDREN - 1) / (CHILDREN - 1);

#[derive(Clone, Copy)]
struct Node {
    first_leaf: u64,
    leaves: u64,
}

impl Node {
    /// Spawns every child, and then joins them in order.
    async fn sum<Task, Sum: Future<Output = u64>>(
        self,
        spawn: impl Fn(Self) -> Task,
        join: impl Fn(Task) -> Sum,
    ) -> u64 {
        if self.leaves == 1 {
            return self.first_leaf;
        }
        let leaves = self.leaves / CHILDREN;
        let child = |index| Self { first_leaf: self.first_leaf + index * leaves, leaves };
        let mut sum = 0;
        for task in (0..CHILDREN).map(child).map(spawn).collect::<Vec<_>>() {
            sum += join(task).await;
        }
        sum
    }
}

async fn time<Sum: Future<Output = u64>>(sum: impl FnOnce(Node) -> Sum) -> Sample {
    let start = Instant::now();
    assert_eq!(sum(Node { first_leaf: 0, leaves: LEAVES }).await, LEAVES * (LEAVES - 1) / 2);
    nanos_each(start.elapsed(), NODES)
}

fn on_jazz(node: Node) -> impl Future<Output = u64> + Send {
    node.sum(|child| cool_jazz::spawn(on_jazz(child)).unwrap(), |task| task.map(Result::unwrap))
}

fn task<E: Executor>(node: Node) -> impl Future<Output = u64> + Send {
    node.sum(|child| E::spawn(task::<E>(child)), E::join)
}

fn on_actix(node: Node) -> impl Future<Output = u64> {
    node.sum(|child| actix::spawn(on_actix(child)), |task| task.map(Result::unwrap))
}
