//! loom runs each of these models in every order that its atomics and locks allow.
//!
//! The code under test is the runtime's own. Files that use atomics take them from their parent
//! module, and are compiled a second time here, under a parent that has loom's.

#![allow(clippy::duplicate_mod, reason = "each copy has other atomics")]

mod atomic;
mod hand_over;
mod task_state;
mod wake;

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

/// Explores `model`, with at most `preemptions` in a run, and gives every outcome that it had.
fn outcomes<T: Ord + Send + 'static>(
    preemptions: Option<usize>,
    model: impl Fn() -> T + Send + Sync + 'static,
) -> Vec<T> {
    let all = Arc::new(Mutex::new(BTreeSet::new()));
    let (mut builder, seen) = (loom::model::Builder::new(), all.clone());
    builder.preemption_bound = preemptions;
    builder.check(move || {
        let outcome = model();
        seen.lock().unwrap().insert(outcome);
    });
    std::mem::take(&mut *all.lock().unwrap()).into_iter().collect()
}

/// Runs `work` on another of the model's kernel threads.
fn spawn<S: Send + Sync + 'static, T: Send + 'static>(
    shared: &Arc<S>,
    work: impl FnOnce(&S) -> T + Send + 'static,
) -> loom::thread::JoinHandle<T> {
    let shared = shared.clone();
    // The default has no room for the scheduler's frames, or for a panic's backtrace.
    loom::thread::Builder::new().stack_size(1 << 15).spawn(move || work(&shared)).unwrap()
}
