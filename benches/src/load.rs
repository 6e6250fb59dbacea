//! Background work for an urgent job to compete with.

use std::hint::black_box;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use crate::kernel;
use crate::runtimes::{Executor, Tokio, jazz};

/// How long a computing handler goes between yields.
pub(crate) const BURST: Duration = Duration::from_millis(10);

static STEPS: AtomicU64 = AtomicU64::new(0);

/// Handlers that each take a step, yield and repeat, for as long as the process lives.
#[derive(Clone, Copy)]
pub(crate) struct Load {
    pub(crate) handlers: usize,
    pub(crate) step: fn(),
}

impl Load {
    /// The load and `driver` are equally urgent, so that joining a thread does not raise its urgency.
    pub(crate) fn on_jazz<T: Send + 'static>(
        self,
        processors: usize,
        driver: impl Future<Output = T> + Send + 'static,
    ) -> T {
        checked(jazz::drive(processors, async move {
            for _ in 0..self.handlers {
                let handler = jazz::current().task("load").spawn(async move {
                    loop {
                        self.take_step();
                        cool_jazz::yield_now().await;
                    }
                });
                handler.unwrap();
            }
            driver.await
        }))
    }

    pub(crate) fn on_tokio<T: Send + 'static>(
        self,
        processors: usize,
        urgent: impl Future<Output = T> + Send + 'static,
    ) -> T {
        Tokio::drive(processors, self.beside_on_tokio(urgent))
    }

    pub(crate) async fn beside_on_tokio<T>(self, urgent: impl Future<Output = T>) -> T {
        for _ in 0..self.handlers {
            tokio::spawn(async move {
                loop {
                    self.take_step();
                    tokio::task::yield_now().await;
                }
            });
        }
        checked(urgent.await)
    }

    /// Runs the load on kernel threads with this nice value, and `urgent` on the caller's.
    pub(crate) fn on_threads<T>(self, nice: i32, urgent: impl FnOnce() -> T) -> T {
        for _ in 0..self.handlers {
            thread::spawn(move || {
                rustix::process::nice(nice).expect("anyone may be nicer");
                loop {
                    self.take_step();
                }
            });
        }
        checked(urgent())
    }

    fn take_step(self) {
        (self.step)();
        STEPS.fetch_add(1, Ordering::Relaxed);
    }
}

fn checked<T>(result: T) -> T {
    assert!(STEPS.load(Ordering::Relaxed) > 0, "the load never ran");
    result
}

/// Uses this much CPU time, however often it is preempted.
pub(crate) fn compute(cost: Duration) {
    let end = kernel::thread_cpu_time() + cost;
    while kernel::thread_cpu_time() < end {
        sum_to(4_000);
    }
}

/// A fixed amount of work that the optimiser cannot shorten.
#[inline(never)]
pub(crate) fn sum_to(last: u64) -> u64 {
    (1..last + 1).fold(0, |sum, number| sum + black_box(number))
}
