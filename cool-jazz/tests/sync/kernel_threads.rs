//! Locks and signals in real time, shared by every kind of caller.

use std::sync::{Arc, OnceLock, mpsc};
use std::thread;

use cool_jazz::policy::FixedPriority;
use cool_jazz::section::Home;
use cool_jazz::sync::{Condvar, Mutex, Notifier, RwLock, oneshot};
use cool_jazz::{Runtime, yield_now};
use futures::FutureExt;

use crate::support::*;
use crate::tasks::mutex;

#[test]
fn tasks_of_two_runtimes_sections_and_kernel_threads_exclude_each_other() -> Outcome {
    const ROUNDS: u64 = 500;
    let (runtimes, pair) = ([real(2), real(1)], Arc::new(RwLock::new((0, 0))));
    let churn = || {
        let pair = pair.clone();
        async move {
            for _ in 0..ROUNDS {
                let mut writing = pair.write().await;
                writing.0 += 1;
                yield_now().await;
                writing.1 += 1;
                drop(writing);
                let reading = pair.read().await;
                assert_eq!(reading.0, reading.1);
            }
        }
    };
    let mut ends = Vec::new();
    for (priority, runtime) in (0..4).zip(runtimes.iter().cycle()) {
        ends.push(runtime.task("task").priority(priority).spawn(churn())?);
    }
    let in_section = churn();
    ends.push(
        runtimes[0].thread::<()>("section").spawn_section(|s| Ok(s.wait(in_section)?))?.join(),
    );
    cool_jazz::section::wait(churn())?;
    ends.into_iter().try_for_each(|end| end.blocking())?;
    assert_eq!(*pair.read().blocking()?, (6 * ROUNDS, 6 * ROUNDS));
    Ok(())
}

#[test]
fn a_kernel_thread_with_no_runtime_can_wait_and_time_out() -> Outcome {
    let (_watchdog, monitor) = (watchdog(), (Mutex::new(false), Condvar::new()));
    let mut is_set = monitor.0.lock().blocking()?;
    let start = std::time::Instant::now();
    assert!(monitor.0.lock().timeout(ms(5)).blocking()?.is_err());
    assert!(start.elapsed() >= ms(5));
    thread::scope(|scope| {
        scope.spawn(|| {
            *monitor.0.lock().blocking().unwrap() = true;
            monitor.1.notify_one();
        });
        while !*is_set {
            is_set = monitor.1.wait(is_set).blocking()?;
        }
        Ok(())
    })
}

/// Starts a task of middle urgency that never awaits, and returns once it has the processor.
fn hog(runtime: &Runtime) -> OnDrop {
    let (is_done, (hogging, is_hogging)) = (Arc::new(OnceLock::new()), mpsc::channel());
    let seen = is_done.clone();
    let hog = runtime.task("medium").priority(1).spawn(async move {
        hogging.send(()).unwrap();
        while seen.get().is_none() {
            std::hint::spin_loop();
        }
    });
    hog.unwrap();
    is_hogging.recv().unwrap();
    on_drop(move || is_done.set(()).unwrap())
}

#[test]
fn a_holder_is_lifted_past_a_handler_that_never_awaits() -> Outcome {
    let (runtime, lock) = (real(1), mutex("lock"));
    let ((locked, is_locked), (go, may_go)) = (mpsc::channel(), oneshot::channel());
    let held = lock.clone();
    runtime.task("low").spawn(async move {
        let _guard = held.lock().await;
        locked.send(()).unwrap();
        may_go.await.unwrap();
    })?;
    is_locked.recv()?;
    let _hog = hog(&runtime);
    go.send(()).unwrap();
    Ok(runtime
        .task("high")
        .priority(2)
        .spawn(async move { drop(lock.lock().await) })?
        .blocking()?)
}

/// The neighbour is preempted in the middle of a step, so the holder has to wait for its home.
#[test]
#[allow(unsafe_code)]
fn urgency_passes_through_a_lock_and_then_a_home() -> Outcome {
    let (runtime, lock) = (real(1), mutex("lock"));
    // SAFETY: these sections use no scoped thread-local.
    let pool = unsafe { Home::pool(&runtime, 1) }?;
    let ((started, has_started), (go, may_go)) = (mpsc::channel(), oneshot::channel());
    let (held, locked, is_wanted) = (lock.clone(), started.clone(), Arc::new(OnceLock::new()));
    runtime.thread::<()>("low").home(&pool).spawn_section(move |s| {
        let _guard = held.lock().blocking()?;
        locked.send(())?;
        Ok(s.wait(may_go)??)
    })?;
    has_started.recv()?;
    let wanted = is_wanted.clone();
    runtime.thread::<()>("neighbour").home(&pool).spawn_section(move |_| {
        started.send(())?;
        while is_wanted.get().is_none() {
            std::hint::spin_loop();
        }
        Ok(())
    })?;
    has_started.recv()?;
    let _hog = hog(&runtime);
    go.send(()).unwrap();
    let high = runtime.task("high").priority(2).spawn(async move {
        wanted.set(()).unwrap();
        drop(lock.lock().await);
    })?;
    Ok(high.blocking()?)
}

/// The holder computes at the waiter's urgency, and so would never let it see its timeout.
#[test]
fn a_waiter_times_out_while_its_holder_never_awaits() -> Outcome {
    let runtime = Rig::new(Runtime::builder().processors(1).policy(FixedPriority::new()).build()?);
    let (lock, is_done, (locked, is_locked)) =
        (mutex("lock"), Arc::new(OnceLock::new()), mpsc::channel());
    let (held, seen) = (lock.clone(), is_done.clone());
    runtime.task("low").spawn(async move {
        let _guard = held.lock().await;
        locked.send(()).unwrap();
        while seen.get().is_none() {
            std::hint::spin_loop();
        }
    })?;
    is_locked.recv()?;
    let high = runtime.task("high").priority(2);
    assert!(high.spawn(async move { lock.lock().timeout(ms(5)).await.is_err() })?.blocking()?);
    is_done.set(()).unwrap();
    Ok(())
}

#[test]
#[allow(unsafe_code)]
fn a_signal_handler_can_notify() -> Outcome {
    static NOTIFIER: OnceLock<Notifier> = OnceLock::new();
    extern "C" fn on_signal(_: libc::c_int) {
        NOTIFIER.get().inspect(|notifier| notifier.notify());
    }
    let runtime = real(1);
    let notifier = NOTIFIER.get_or_init(|| Notifier::new(&runtime));
    // SAFETY: the handler is async-signal-safe, and no other test uses this signal.
    unsafe { libc::signal(libc::SIGUSR2, on_signal as *const () as libc::sighandler_t) };
    for _ in 0..100 {
        // It interrupts a processor, which then has to be woken through the relay.
        let waiter = runtime.spawn(notifier.notified())?;
        // SAFETY: the signal has a handler.
        runtime.spawn(async { unsafe { libc::raise(libc::SIGUSR2) } })?;
        waiter.blocking()?;
    }
    Ok(())
}

#[test]
fn a_deadlock_is_reported_in_real_time() -> Outcome {
    struct Pipe(mpsc::Sender<Vec<u8>>);

    impl std::io::Write for Pipe {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            drop(self.0.send(bytes.to_vec()));
            Ok(bytes.len())
        }

        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }

    let (_watchdog, (lines, reports)) = (watchdog(), mpsc::channel());
    let subscriber = tracing_subscriber::fmt().with_max_level(tracing::Level::ERROR);
    subscriber.with_writer(move || Pipe(lines.clone())).init();
    let (runtime, lock) = (Runtime::builder().build()?, mutex("twice"));
    runtime.task("greedy").spawn(async move {
        let _guards = (lock.lock().await, lock.lock().await);
    })?;
    let expected =
        "thread \"greedy\" waits for mutex \"twice\", which is held by thread \"greedy\"";
    let is_reported = |text| reports.iter().any(|it| String::from_utf8_lossy(&it).contains(text));
    assert!(is_reported(expected));

    // One that blocks is never at an await, so its guard is left where it can be taken away.
    static BLOCKED: Mutex<()> = Mutex::new(()).named("blocked");
    let (guards, guard) = mpsc::channel();
    let blocker = runtime.task("blocker").spawn(async move {
        guards.send(BLOCKED.lock().blocking().unwrap()).unwrap();
        drop(BLOCKED.lock().blocking());
    })?;
    assert!(is_reported("thread \"blocker\" waits for mutex \"blocked\""));
    drop(guard);
    Ok(blocker.blocking()?)
}

#[test]
fn notifications_that_are_passed_on_together_end_a_wait_each() -> Outcome {
    // With its runtime gone, only a new wait passes them on.
    let notifier = Notifier::new(&Runtime::builder().build()?.handle());
    let mut waits = [(); 3].map(|()| Box::pin(notifier.notified()));
    let mut ended = || waits.each_mut().map(|wait| wait.now_or_never().is_some());
    assert_eq!(ended(), [false; 3]);
    notifier.notify();
    notifier.notify();
    assert!(notifier.notified().now_or_never().is_none());
    assert_eq!(ended(), [true, true, false]);
    Ok(())
}

#[test]
fn a_handlers_blocking_wait_for_a_notifier_ends_though_the_runtime_is_dropped() -> Outcome {
    let _watchdog = watchdog();
    let (runtime, (started, has_started)) = (Runtime::builder().build()?, mpsc::channel());
    let (handle, notifier) = (runtime.handle(), Notifier::new(&runtime));
    let waited = notifier.clone();
    runtime.spawn(async move {
        started.send("started").unwrap();
        waited.notified().blocking().unwrap();
        started.send("notified").unwrap();
    })?;
    has_started.recv()?;
    thread::scope(|scope| {
        scope.spawn(|| drop(runtime));
        while handle.spawn(async {}).is_ok() {
            thread::yield_now();
        }
        // The watchdog has a moment to end, and it is no fault if it has not.
        thread::sleep(ms(20));
        notifier.notify();
    });
    assert_eq!(has_started.try_recv()?, "notified");
    Ok(())
}
