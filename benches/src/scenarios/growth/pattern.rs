//! What a pattern is, how one is chosen and run, and the pieces that patterns share.

use std::env;
use std::time::Duration;

use cool_jazz::sync::oneshot;
use cool_jazz::{JoinHandle, policy};
use futures::FutureExt;
use futures::future::BoxFuture;

use crate::repeat::{self, Outcome};
use crate::runtimes::{Runtime, jazz};
use crate::scenario::{Sample, Scenario};

/// A way to have many of something.
#[derive(Clone)]
pub(super) struct Pattern {
    pub(super) name: String,
    /// Makes that many items and sees them to their end. It runs as a task.
    pub(super) run: fn(usize) -> BoxFuture<'static, ()>,
    /// How many are many.
    pub(super) items: usize,
    policy: Option<&'static str>,
    min_processors: usize,
}

/// The pattern that an `async fn(usize)` runs, under its name with hyphens.
macro_rules! pattern {
    ($run:ident) => {
        Pattern::new(stringify!($run), |items| Box::pin($run(items)))
    };
}

pub(super) use pattern;

impl Pattern {
    pub(super) fn new(name: &str, run: fn(usize) -> BoxFuture<'static, ()>) -> Self {
        Self { name: name.replace('_', "-"), run, items: 100_000, policy: None, min_processors: 1 }
    }

    pub(super) fn items(self, items: usize) -> Self {
        Self { items, ..self }
    }

    pub(super) fn under(self, policy: &'static str) -> Self {
        Self { name: format!("{}/{policy}", self.name), policy: Some(policy), ..self }
    }

    pub(super) fn on_two_processors(self) -> Self {
        Self { min_processors: 2, ..self }
    }

    pub(super) fn runtime(&self, processors: usize) -> cool_jazz::Runtime {
        let builder = cool_jazz::Runtime::builder().processors(processors.max(self.min_processors));
        match self.policy {
            Some(name) => builder.policy(policy::by_name(name).unwrap()).build().unwrap(),
            None => builder.build().unwrap(),
        }
    }

    /// Has `scenario` run it in a fresh process, which is ended at `limit`.
    pub(super) fn in_child(
        &self,
        scenario: &Scenario,
        items: usize,
        processors: usize,
        limit: Duration,
    ) -> Option<Sample> {
        let choice = [("PATTERN", &*self.name), ("ITEMS", &items.to_string())];
        match repeat::in_child(scenario.name, Runtime::CoolJazz, processors, &choice, limit) {
            Outcome::Measured(sample) => Some(sample),
            Outcome::Starved => None,
            Outcome::Failed(why) | Outcome::Refused(why) => panic!("{}: {why}", self.name),
        }
    }
}

/// Those whose names contain `$PATTERN`.
pub(super) fn chosen(mut patterns: Vec<Pattern>) -> impl Iterator<Item = Pattern> {
    let wanted = env::var("PATTERN").unwrap_or_default();
    let known = names(&patterns);
    patterns.retain(|pattern| pattern.name.contains(&wanted));
    assert!(!patterns.is_empty(), "no pattern's name contains {wanted:?}; there are {known}");
    patterns.into_iter()
}

/// The pattern to run in this process, and with how many items, if `$ITEMS` asks for that.
pub(super) fn chosen_here(patterns: Vec<Pattern>) -> Option<(Pattern, usize)> {
    let items = env::var("ITEMS").ok()?.parse().expect("ITEMS is a number");
    let (wanted, known) = (env::var("PATTERN").unwrap_or_default(), names(&patterns));
    let pattern = patterns.into_iter().find(|pattern| pattern.name == wanted);
    Some((pattern.unwrap_or_else(|| panic!("no pattern is {wanted:?}; there are {known}")), items))
}

fn names(patterns: &[Pattern]) -> String {
    patterns.iter().map(|pattern| &*pattern.name).collect::<Vec<_>>().join(", ")
}

/// Spawns a task for each number below `count`.
pub(super) fn spawn_each<F>(
    count: usize,
    task: impl FnMut(usize) -> F,
) -> Vec<JoinHandle<F::Output>>
where
    F: Future<Output: Send> + Send + 'static,
{
    (0..count).map(task).map(|task| cool_jazz::spawn(task).unwrap()).collect()
}

/// As [`spawn_each`], with priorities at random from 1 up, so that no queue is in order for free.
pub(super) fn spawn_ranked<F>(
    count: usize,
    mut task: impl FnMut(usize) -> F,
) -> Vec<JoinHandle<F::Output>>
where
    F: Future<Output: Send> + Send + 'static,
{
    let spawn = |i| jazz::current().task("ranked").priority(rank(i)).spawn(task(i)).unwrap();
    (0..count).map(spawn).collect()
}

pub(super) async fn join_each<T: 'static>(handles: Vec<JoinHandle<T>>) {
    for handle in handles {
        handle.await.unwrap();
    }
}

/// Waits until every other task waits. A join would lend the caller's urgency, and end too soon.
pub(super) async fn settle() {
    let (sender, receiver) = oneshot::channel();
    jazz::current().task("last").priority(i32::MIN).spawn(async { sender.send(()) }).unwrap();
    receiver.await.unwrap();
}

/// Polls `future`, which must have to wait.
pub(super) async fn begin<F: Future + Unpin>(mut future: F) -> F {
    std::future::poll_fn(|cx| future.poll_unpin(cx).is_pending().into())
        .map(|is_pending| assert!(is_pending, "it has to wait"))
        .await;
    future
}

/// A number below `bound` that depends on `seed` alone.
pub(super) fn random(seed: usize, bound: usize) -> usize {
    let mixed = (seed + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    ((mixed ^ (mixed >> 31)).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 16) % bound
}

/// A priority above the default.
pub(super) fn rank(seed: usize) -> i32 {
    1 + random(seed, 1_000_000) as i32
}

/// The items in an order at random.
pub(super) fn shuffled<T>(mut items: Vec<T>) -> Vec<T> {
    (1..items.len()).for_each(|i| items.swap(i, random(i, i + 1)));
    items
}
