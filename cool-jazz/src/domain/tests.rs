use std::os::unix::process::ExitStatusExt;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use super::{Shared, current};
use crate::platform::kernel_thread::{self, CALLER};
use crate::scheduler::PIECE;
use crate::{Grant, Runtime, critical};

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

#[test]
fn a_panic_under_the_lock_aborts_but_a_destructor_may_lock_during_another() {
    struct LocksOnDrop<'a>(&'a Shared);

    impl Drop for LocksOnDrop<'_> {
        fn drop(&mut self) {
            drop(self.0.lock());
            self.0.locking(|_| ());
        }
    }

    if let Ok(case) = std::env::var("ABORT_UNDER_LOCK") {
        let simulation = Runtime::builder().simulate(0).unwrap();
        let shared = &*simulation.shared;
        return crate::error::contain(|| match &*case {
            "lock" => {
                let _locked = shared.lock();
                panic!("a rule is broken");
            }
            "locking" => shared.locking(|_| panic!("a rule is broken")),
            _ => {
                let _local = LocksOnDrop(shared);
                panic!("a user's fault");
            }
        });
    }
    for (case, signal) in
        [("lock", Some(libc::SIGABRT)), ("locking", Some(libc::SIGABRT)), ("other", None)]
    {
        let mut child = crate::platform::rerun::this_test();
        child.env("ABORT_UNDER_LOCK", case);
        let status = child.current_dir(std::env::temp_dir()).output().unwrap().status;
        assert_eq!((status.signal(), status.success()), (signal, signal.is_none()), "{case}");
    }
}

#[test]
fn bulk_work_that_begins_between_steps_is_left_to_the_backlog_thread() {
    const MESSAGES: usize = 100 * PIECE;
    let runtime = Runtime::builder().processors(1).build().unwrap();
    let (tell, told) = mpsc::channel();
    let thread = runtime.thread("t").capacity(MESSAGES).on_undelivered(move |(), _| {
        tell.send(current::with_activation(|me| me.is_some())).unwrap();
    });
    let thread = thread.prepare().unwrap();
    (0..MESSAGES).for_each(|_| thread.port().send(()).try_now().unwrap());
    let as_between_steps = async { current::outside_thread(|| critical::run(|| drop(thread))) };
    runtime.spawn(as_between_steps).unwrap().blocking().unwrap();
    let on_processor: Vec<bool> = told.iter().take(MESSAGES).collect();
    assert_eq!(on_processor.len(), MESSAGES);
    assert!(on_processor.iter().filter(|&&it| it).count() <= 8 * PIECE);
}
