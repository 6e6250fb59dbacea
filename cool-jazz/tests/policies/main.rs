//! What each built-in policy promises, on the virtual clock, and the conformance kit.

mod classes;
mod conformance;
mod reservations;
mod shares;
mod short_first;
#[allow(dead_code)]
#[path = "../runtime/support.rs"]
mod support;
mod turns;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cool_jazz::policy::Policy;
use cool_jazz::task::TaskBuilder;
use cool_jazz::thread::Control;
use cool_jazz::{Result, Runtime, Simulation, time};

use crate::support::{Rig, ms, sim_with};

fn under(policy: impl Policy, processors: usize) -> Rig<Simulation> {
    sim_with(Runtime::builder().policy(policy).processors(processors))
}

/// A task that computes for ever.
struct Hog {
    millis: Arc<AtomicU64>,
    control: Control,
}

impl Hog {
    fn start(task: TaskBuilder) -> Result<Hog> {
        let millis = Arc::new(AtomicU64::new(0));
        let counted = millis.clone();
        let task = task.spawn(async move {
            loop {
                time::work(ms(1)).await;
                counted.fetch_add(1, Relaxed);
            }
        })?;
        Ok(Hog { millis, control: task.control() })
    }

    /// The milliseconds that it has computed since the last time.
    fn take(&self) -> u64 {
        self.millis.swap(0, Relaxed)
    }
}

#[track_caller]
fn assert_near<const N: usize>(got: [u64; N], expected: [u64; N], tolerance: u64) {
    let is_near = got.iter().zip(expected).all(|(got, it)| got.abs_diff(it) <= tolerance);
    assert!(is_near, "{got:?} is not within {tolerance} of {expected:?}");
}
