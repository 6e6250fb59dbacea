//! Dropping a runtime, and what outlives it.

use std::future::{pending, poll_fn};
use std::sync::{Arc, Mutex, mpsc};
use std::task::{Poll, Waker};

use cool_jazz::port::CallError;
use cool_jazz::{Flow, Handle, Reply, Runtime, yield_now};
use futures::channel::oneshot;

use crate::support::*;

#[test]
fn a_waker_can_be_called_through_a_shutdown_under_a_lock_that_the_task_takes() -> Outcome {
    let _watchdog = watchdog();
    for processors in [1, 2].repeat(10) {
        let runtime = Runtime::builder().processors(processors).build()?;
        let is_dropped = Arc::new(Mutex::new(false));
        let flag = is_dropped.clone();
        let destructor = on_drop(move || *flag.lock().unwrap() = true);
        let (give, wakers) = mpsc::channel();
        runtime.spawn(poll_fn(move |cx| {
            let _owned = &destructor;
            give.send(cx.waker().clone()).map_or(Poll::Ready(()), |()| Poll::Pending)
        }))?;
        let waker: Waker = wakers.recv()?;

        std::thread::scope(|scope| {
            scope.spawn(|| {
                while let Ok(held) = is_dropped.lock() {
                    waker.wake_by_ref();
                    if *held {
                        break;
                    }
                    drop(held);
                    std::thread::yield_now();
                }
            });
            wakers.recv().unwrap();
            drop(runtime);
        });
        assert!(*is_dropped.lock().unwrap());
        waker.wake();
    }
    Ok(())
}

#[test]
fn an_old_waker_does_not_wake_the_next_thread_in_its_place() -> Outcome {
    let sim = sim();
    let old = sim.block_on(sim.spawn(poll_fn(|cx| Poll::Ready(cx.waker().clone())))?)??;
    let log = sim.log.clone();
    sim.spawn(poll_fn(move |_| {
        log.note("polled");
        Poll::<()>::Pending
    }))?;
    assert_eq!(sim.run(), "polled");
    old.wake();
    assert_eq!(sim.run(), "");
    Ok(())
}

/// Leaves a stuck thread whose state and messages send, wake and spawn when they are dropped.
/// `settle` waits for a future.
fn leave_busy_destructors(runtime: &Handle, log: &Log, settle: impl Fn(oneshot::Receiver<()>)) {
    let peer = runtime.thread("peer").spawn(Inspector(log.clone())).unwrap().port();
    let busy = |name: &'static str| {
        let (runtime, peer, log) = (runtime.clone(), peer.clone(), log.clone());
        let (wake, woken) = oneshot::channel::<()>();
        runtime.spawn(woken).unwrap();
        on_drop(move || {
            drop(wake);
            let is_refused = peer.send(name).try_now().is_err_and(|error| error.is_closed())
                && runtime.spawn(async {}).is_err_and(|error| error.is_closed())
                && cool_jazz::spawn(async {}).is_err_and(|error| error.is_closed());
            log.note(format!("{name}:{is_refused}"));
        })
    };
    let (stuck, is_stuck) = oneshot::channel();
    let state = (busy("state"), Some(stuck));
    let thread = runtime.thread("stuck").spawn_fn(state, async |(_, stuck), _in_hand, _| {
        drop(stuck.take());
        pending().await
    });
    let port = thread.unwrap().port();
    port.send(busy("in-hand")).try_now().unwrap();
    port.send(busy("queued")).custom(Mutex::new(busy("custom"))).try_now().unwrap();
    port.send(busy("delayed")).release(ms(1_000_000)).try_now().unwrap();
    settle(is_stuck);
}

#[test]
fn destructors_run_once_in_a_shutdown_and_what_they_start_fails() -> Outcome {
    let _watchdog = watchdog();
    let log = Log::default();
    let check = || {
        let notes = log.take();
        let mut notes: Vec<_> = notes.split(' ').collect();
        notes.sort();
        assert_eq!(notes.join(" "), "custom:true delayed:true in-hand:true queued:true state:true");
    };
    let sim = Runtime::builder().simulate(0)?;
    leave_busy_destructors(&sim, &log, |stuck| assert!(sim.block_on(stuck).is_ok()));
    drop(sim);
    check();

    for processors in [1, 3] {
        let runtime = Runtime::builder().processors(processors).build()?;
        leave_busy_destructors(&runtime, &log, |stuck| assert!(runtime.block_on(stuck).is_err()));
        drop(runtime);
        check();
    }
    Ok(())
}

#[test]
fn whoever_waits_on_a_runtime_hears_of_its_shutdown() -> Outcome {
    let _watchdog = watchdog();
    let runtime = Runtime::builder().processors(2).build()?;
    let (give, replies) = mpsc::channel();
    let thread = runtime.thread("stuck").capacity(1);
    let thread = thread.spawn_fn(give, async |give, _reply: Option<Reply<()>>, _| {
        give.send(())?;
        pending::<()>().await;
        Ok(Flow::Continue)
    })?;
    let (port, join) = thread.split();
    let spinner = runtime.spawn(async {
        loop {
            yield_now().await;
        }
    })?;
    let (handle, unstarted) = (runtime.handle(), runtime.thread("unstarted").prepare()?);

    std::thread::scope(|scope| {
        let call = scope.spawn(|| port.call(Some).blocking());
        replies.recv().unwrap();
        port.send(None).try_now().unwrap();
        let send = scope.spawn(|| port.send(None).blocking());
        drop(runtime);
        assert!(matches!(call.join().unwrap(), Err(CallError::Unanswered)));
        assert!(send.join().unwrap().unwrap_err().is_closed());
    });
    assert_eq!(port.dropped(), 1);
    assert_eq!(join.blocking().unwrap_err().to_string(), r#"thread "stuck" was cancelled"#);
    assert!(spinner.blocking().is_err_and(|error| error.is_cancelled()));
    let never_ran = unstarted.spawn(Inspector(Log::default())).join();
    assert!(never_ran.blocking().is_err_and(|error| error.is_cancelled()));
    assert_eq!(handle.spawn(async {}).unwrap_err().to_string(), "the runtime has shut down");
    Ok(())
}

#[test]
fn a_result_outlives_its_runtime() -> Outcome {
    let sim = sim();
    let task = sim.spawn(async { 7 })?;
    sim.run();
    drop(sim);
    assert_eq!(task.blocking()?, 7);
    Ok(())
}

#[test]
fn a_task_can_drop_its_own_runtime() -> Outcome {
    let _watchdog = watchdog();
    let runtime = Runtime::builder().processors(2).build()?;
    let bystander = runtime.spawn(pending::<()>())?;
    runtime.handle().spawn(async move { drop(runtime) })?.blocking()?;
    assert!(bystander.blocking().unwrap_err().is_cancelled());
    Ok(())
}
