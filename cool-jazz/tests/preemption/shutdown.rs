//! Shutting down while handlers are parked, blocked or suspended.

use std::future::pending;
use std::hint::black_box;
use std::io::{self, Read, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;
use std::time::Duration;

use cool_jazz::{Result, Runtime, blocking};

use crate::child::in_child;
use crate::hog::*;
use crate::support::*;
use crate::system;

/// Calls `stay` above some data on the stack, and then notes whether that is intact.
fn on_stack(log: &Log, name: &str, stay: impl FnOnce()) {
    let data = black_box([0x5a_u8; 4_096]);
    stay();
    log.note(format!("{name}:{}", black_box(&data).iter().all(|&byte| byte == 0x5a)));
}

/// The threads that a shutdown with `limit` leaves. All must end unharmed once they can.
fn left_by_shutdown(limit: Duration) -> Result<Vec<String>> {
    let (runtime, log) = (strict(1).build()?, Log::default());
    let ((stopping, is_stopping), (mut reader, mut writer)) = (Flag::pair(), io::pipe()?);
    let (alive, ended) = mpsc::channel::<()>();

    let (for_section, started) = (log.clone(), alive.clone());
    let _section = runtime.thread::<()>("section").spawn_section(move |s| {
        on_stack(&for_section, "section", || {
            started.send(()).unwrap();
            let waited = catch_unwind(AssertUnwindSafe(|| s.wait(pending::<()>())));
            assert!(matches!(waited, Ok(Err(_))));
            stopping.set();
        });
        Ok(())
    })?;
    ended.recv()?;
    let stay = |name: &'static str, priority, stay: Box<dyn FnOnce() + Send>| {
        let (log, alive) = (log.clone(), alive.clone());
        runtime.task(name).priority(priority).spawn(async move {
            alive.send(()).unwrap();
            on_stack(&log, name, stay);
        })?;
        Outcome::Ok(ended.recv()?)
    };
    stay("stuck", -3, Box::new(move || reader.read_exact(&mut [0]).unwrap()))?;
    for (name, priority) in [("parked", -2), ("running", -1)] {
        let is_stopping = is_stopping.clone();
        stay(name, priority, Box::new(move || is_stopping.spin()))?;
    }

    let error = runtime.shutdown(limit).unwrap_err();
    writer.write_all(b"x")?;
    drop(alive);
    assert!(ended.recv().is_err());
    let notes = log.take();
    let mut notes: Vec<_> = notes.split(' ').collect();
    notes.sort_unstable();
    assert_eq!(notes, ["parked:true", "running:true", "section:true", "stuck:true"]);
    Ok(error.threads().flatten().map(String::from).collect())
}

#[test]
fn a_timed_shutdown_names_the_stuck_handler_resumes_the_rest_and_frees_no_stack() -> Outcome {
    let _watchdog = watchdog();
    // On a loaded machine the others may need longer than the first limit.
    for limit in [100, 1_000, 10_000] {
        let left = left_by_shutdown(ms(limit))?;
        if left == ["stuck"] {
            return Ok(());
        }
        assert!(left.iter().any(|name| name == "stuck"), "{left:?}");
    }
    panic!("threads that could have ended were left");
}

#[test]
fn a_shutdown_runs_parked_and_blocked_handlers_to_their_next_await() -> Outcome {
    let _watchdog = watchdog();
    let (runtime, log) = (strict(1).build()?, Log::default());
    let probe = setter(&runtime);
    let stays = [|flag: &Flag| blocking(|| flag.wait()), Flag::wait, Flag::spin, Flag::spin];
    let (stopping, is_stopping) = Flag::pair();
    let tasks = (0..).zip(stays).map(|(priority, stay)| {
        let (log, is_stopping, (started, has_started)) =
            (log.clone(), is_stopping.clone(), Flag::pair());
        let task = runtime.task("handler").priority(priority).spawn(async move {
            started.set();
            on_stack(&log, "handler", || stay(&is_stopping));
            pending::<()>().await;
        });
        has_started.wait();
        task
    });
    let tasks = tasks.collect::<Result<Vec<_>, _>>()?;
    let handle = runtime.handle();
    std::thread::spawn(move || {
        wait_until(|| handle.set_processors(1).is_err());
        stopping.set();
    });
    runtime.shutdown(Duration::MAX)?;
    assert_eq!(log.take(), ["handler:true"; 4].join(" "));
    assert!(tasks.into_iter().all(|task| task.blocking().unwrap_err().is_cancelled()));
    assert!(probe.is_closed());
    Ok(())
}

#[test]
fn a_handler_can_drop_the_runtime_while_another_is_parked() -> Outcome {
    let _watchdog = watchdog();
    let runtime = strict(1).build()?;
    let (hog, urgent) = (Hog::at(&runtime, 0), runtime.task("urgent").priority(1));
    let (dropped, is_dropped) = Flag::pair();
    urgent.spawn(async move {
        drop((hog, runtime));
        dropped.set();
    })?;
    is_dropped.wait();
    Ok(())
}

#[test]
fn no_kernel_thread_outlives_a_runtime_and_no_timer_either() {
    in_child(|| {
        let kernel_threads = system::kernel_threads().len();
        let runtime = Runtime::builder().processors(2).build()?;
        drop(([0, 1, 2, 3, 4, 5].map(|priority| Hog::at(&runtime, priority)), runtime));
        wait_until(|| system::kernel_threads().len() == kernel_threads);
        // Not every kernel lists them.
        assert_eq!(std::fs::read_to_string("/proc/self/timers").unwrap_or_default(), "");
        Ok(())
    });
}
