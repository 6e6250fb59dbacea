//! Real runs, each with one planted cause. `jazz why` names it, and its remedy cures the run.
//!
//! Each cause is so large that a loaded machine only adds to it, and each cure leaves half a second to spare.

use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread;
use std::time::Duration;

use cool_jazz::policy::{FixedPriority, Stride};
use cool_jazz::trace::Recorder;
use cool_jazz::{Builder, Flow, Handle, Result, Runtime, blocking, sync, time};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use serde_json::Value;

const DEADLINE: Duration = ms(700);
const TOO_LONG: Duration = ms(1200);

/// Each run would be another's cause.
static MACHINE: Mutex<()> = Mutex::new(());

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn strict() -> Builder {
    Runtime::builder().policy(FixedPriority::new())
}

/// Runs `scene` on one CPU, first with the fault and then cured.
#[track_caller]
fn check(
    builder: fn() -> Builder,
    (cause, at, remedy): (&str, &str, &str),
    scene: fn(&Handle, bool) -> Result<()>,
) {
    let _alone = MACHINE.lock().unwrap_or_else(PoisonError::into_inner);
    let run = move |is_cured| -> Result<Value> {
        let (allowed, mut only) = (sched_getaffinity(None)?, CpuSet::new());
        (0..CpuSet::MAX_CPU).rfind(|&cpu| allowed.is_set(cpu)).inspect(|&cpu| only.set(cpu));
        sched_setaffinity(None, &only)?;
        let (folder, runtime) = (tempfile::tempdir()?, builder().processors(1).build()?);
        let trace = folder.path().join("trace");
        let recording = Recorder::to_file(&trace).start(&runtime)?;
        scene(&runtime, is_cured)?;
        recording.finish()?;
        let why =
            Command::new(env!("CARGO_BIN_EXE_jazz")).args(["why", "--json"]).arg(trace).output()?;
        Ok(serde_json::from_slice(&why.stdout)?)
    };
    let [faulty, cured] =
        [false, true].map(|it| thread::spawn(move || run(it)).join().unwrap().unwrap());
    assert!(faulty["missed"].as_u64() > Some(0), "{faulty}");
    assert_eq!([&faulty["cause"], &faulty["thread"]], [cause, at], "{faulty}");
    assert!(faulty["remedy"].as_str().unwrap().contains(remedy), "{faulty}");
    assert!(cured["missed"] == 0 && cured["messages"].as_u64() > Some(0), "{cured}");
}

fn victim(runtime: &Handle, work: impl Future<Output = ()> + Send + 'static) -> Result<()> {
    Ok(runtime.task("victim").priority(2).deadline(DEADLINE).spawn(work)?.blocking()?)
}

/// It computes for far longer than any scene lasts.
fn hog(task: cool_jazz::task::TaskBuilder) -> Result<()> {
    task.spawn(async {
        for _ in 0..TOO_LONG.as_millis() {
            time::work(ms(1)).await;
        }
    })?;
    Ok(())
}

#[test]
fn a_more_urgent_thread() {
    check(strict, ("outranked", "victim", "rank \"victim\" above it"), |runtime, is_cured| {
        hog(runtime.task("hog").priority(if is_cured { 1 } else { 3 }))?;
        victim(runtime, time::work(ms(5)))
    });
}

#[test]
fn too_small_a_weight() {
    check(
        || Runtime::builder().policy(Stride::new()),
        ("outranked", "victim", "of weight 1,"),
        |runtime, is_cured| {
            hog(runtime.task("hog").weight(100))?;
            let task =
                runtime.task("victim").weight(if is_cured { 400 } else { 1 }).deadline(DEADLINE);
            Ok(task.spawn(time::work(ms(30)))?.blocking()?)
        },
    );
}

#[test]
fn a_codecs_own_threads() {
    check(strict, ("own-threads", "victim", "cool_jazz::background"), |runtime, is_cured| {
        let is_over = Arc::new(AtomicBool::new(false));
        let spin =
            |is_over: Arc<AtomicBool>| thread::spawn(move || while !is_over.load(Relaxed) {});
        let start = || [(); 24].map(|()| spin(is_over.clone()));
        let codec = if is_cured { cool_jazz::background(start)? } else { start() };
        let outcome = victim(runtime, time::work(ms(60)));
        is_over.store(true, Relaxed);
        codec.into_iter().for_each(|it| it.join().unwrap());
        outcome
    });
}

#[test]
fn other_programs() {
    check(strict, ("lost", "victim", "keep them off these CPUs"), |runtime, is_cured| {
        let start = |_| Command::new("yes").stdout(Stdio::null()).spawn();
        let others = (0..if is_cured { 0 } else { 24 }).map(start).collect::<Vec<_>>();
        let outcome = victim(runtime, time::work(ms(60)));
        for mut other in others.into_iter().flatten() {
            other.kill().and_then(|()| other.wait())?;
        }
        outcome
    });
}

#[test]
fn a_source_that_wakes_late_from_a_sleep() {
    check(strict, ("awaiting", "source", "Sleep until a fixed time"), |runtime, is_cured| {
        let decoder = runtime.thread("decoder").spawn_fn((), async |_, (), _| {
            time::work(ms(3)).await;
            Ok(Flow::Continue)
        })?;
        let (port, start) = (decoder.port(), runtime.now());
        let source = runtime.task("source").spawn(async move {
            for due in (0..6).map(|count| start + ms(50) * count) {
                if is_cured {
                    time::sleep(due).await
                } else {
                    time::sleep(ms(250)).await
                }
                port.send(()).deadline(due + DEADLINE).await.unwrap();
            }
        });
        source?.blocking()?;
        Ok(decoder.join().blocking()?)
    });
}

#[test]
fn a_librarys_own_task_that_is_starved() {
    check(
        strict,
        ("outranked", "connection", "\"victim\" awaited \"connection\""),
        |runtime, is_cured| {
            hog(runtime.task("hog").priority(1))?;
            let (answer, answered) = sync::oneshot::channel();
            let connection = runtime.task("connection").priority(if is_cured { 2 } else { 0 });
            victim(runtime, async move {
                connection.spawn(async { _ = answer.send(()) }).unwrap();
                answered.await.unwrap();
            })
        },
    );
}

#[test]
fn a_std_mutex() {
    check(strict, ("kernel", "victim", "`std` mutex"), |runtime, is_cured| {
        let (locks, (held, is_held)) =
            (Arc::new((Mutex::new(()), sync::Mutex::new(()))), mpsc::channel());
        let theirs = locks.clone();
        runtime.task("logger").spawn(async move {
            let _ours = theirs.1.lock().await;
            let _std = theirs.0.lock().unwrap();
            held.send(()).unwrap();
            let used = || {
                Duration::try_from(rustix::time::clock_gettime(
                    rustix::time::ClockId::ThreadCPUTime,
                ))
                .unwrap()
            };
            let end = used() + ms(100);
            while used() < end {}
        })?;
        is_held.recv()?;
        hog(runtime.task("hog").priority(1))?;
        victim(runtime, async move {
            if is_cured { drop(locks.1.lock().await) } else { drop(locks.0.lock()) }
        })
    });
}

#[test]
fn a_lock_that_is_held_across_a_sleep() {
    check(strict, ("lock", "victim", "never wait meanwhile"), |runtime, is_cured| {
        let (lock, (held, is_held)) = (Arc::new(sync::Mutex::new(())), mpsc::channel());
        let theirs = lock.clone();
        runtime.task("logger").spawn(async move {
            let _guard = Some(theirs.lock().await).filter(|_| !is_cured);
            held.send(()).unwrap();
            time::sleep(TOO_LONG).await;
        })?;
        is_held.recv()?;
        victim(runtime, async move { drop(lock.lock().await) })
    });
}

#[test]
fn a_blocking_call() {
    check(strict, ("kernel", "victim", "ahead of time"), |runtime, is_cured| {
        thread::sleep(TOO_LONG * u32::from(is_cured));
        victim(runtime, async move { blocking(|| thread::sleep(TOO_LONG * u32::from(!is_cured))) })
    });
}

#[test]
fn a_stage_that_needs_more_than_its_period() {
    check(strict, ("queued", "filter", "more than its period of 10 ms"), |runtime, is_cured| {
        let filter = runtime.thread("filter").spawn_fn((), async |_, cost, _| {
            time::work(cost).await;
            Ok(Flow::Continue)
        })?;
        let start = runtime.now();
        for due in (0..30).map(|count| start + ms(10) * count) {
            filter
                .port()
                .send(ms(if is_cured { 1 } else { 50 }))
                .release(due)
                .deadline(due + DEADLINE)
                .try_now()?;
        }
        Ok(filter.join().blocking()?)
    });
}
