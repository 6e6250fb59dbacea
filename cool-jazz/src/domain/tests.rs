use std::sync::mpsc;
use std::time::{Duration, Instant};

use crate::platform::kernel_thread::{self, CALLER};
use crate::{Grant, Runtime};

/// The real-time priority at which the caller runs just now, or 0.
fn effective_priority() -> i32 {
    let stat = std::fs::read_to_string("/proc/thread-self/stat").unwrap();
    let priority: i32 =
        stat.rsplit(") ").next().unwrap().split(' ').nth(15).unwrap().parse().unwrap();
    0.max(-priority - 1)
}

#[test]
fn with_a_kernel_priority_the_holder_of_the_lock_runs_at_that_of_a_waiter() {
    const WAITER: u8 = 5;
    let runtime = Runtime::builder().processors(1).kernel_priority(1).build().unwrap();
    if runtime.status().kernel_priority != Grant::Granted {
        // The lock must work all the same.
        return runtime.spawn(async {}).unwrap().blocking().unwrap();
    }
    let (shared, (go, gone)) = (&runtime.shared, mpsc::channel());
    std::thread::scope(|scope| {
        scope.spawn(move || {
            kernel_thread::set_real_time_priority(CALLER, WAITER).unwrap();
            gone.recv().unwrap();
            drop(shared.lock());
        });
        let (locked, start) = (shared.state.lock(), Instant::now());
        go.send(()).unwrap();
        while effective_priority() != WAITER.into() && start.elapsed() < Duration::from_secs(20) {
            std::thread::sleep(Duration::from_millis(1));
        }
        let lent = effective_priority();
        drop(locked);
        assert_eq!((lent, effective_priority()), (WAITER.into(), 0));
    });
}
