//! No amount of lax work takes the activations that urgent work needs.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, RwLock};

use cool_jazz::{JoinHandle, Result, Runtime, blocking, time};

use crate::hog::*;
use crate::support::*;

/// Has 400 tasks of `priority` call `wait` for a gate that is shut.
fn crowd(
    runtime: &Runtime,
    (gate, priority): (&Arc<RwLock<()>>, i32),
    wait: fn(&RwLock<()>),
) -> Result<Vec<JoinHandle<()>>> {
    let task = |gate: Arc<RwLock<()>>| {
        runtime.task("crowd").priority(priority).spawn(async move { wait(&gate) })
    };
    Ok(vec![gate.clone(); 400].into_iter().map(task).collect::<Result<_, _>>()?)
}

fn declared(gate: &RwLock<()>) {
    blocking(|| drop(gate.read()));
}

/// It is dispatched, and preempts a thread that is itself more urgent than the crowd.
fn assert_urgent_work_runs(runtime: &Runtime, priority: i32) -> Outcome {
    let _hog = Hog::at(runtime, priority);
    let timer = runtime.task("timer").priority(priority + 1).spawn(async {
        for _ in 0..20 {
            time::sleep(ms(1)).await;
        }
    })?;
    Ok(timer.blocking()?)
}

fn wait_for_the_cap(runtime: &Runtime, cap: usize) {
    let reserve = runtime.processors() + 2;
    wait_until(|| runtime.status().activations == cap && runtime.status().spares <= reserve);
}

#[test]
fn blocked_lax_tasks_leave_activations_for_urgent_ones_and_all_finish() -> Outcome {
    let undeclared: fn(&RwLock<()>) = |gate| drop(gate.read());
    for (processors, cap, wait) in
        [(1, 256, declared as _), (2, 256, declared as _), (1, 24, undeclared)]
    {
        let (runtime, gate) = (start(strict(processors).max_activations(cap)), Arc::default());
        let shut = RwLock::write(&gate);
        let tasks = crowd(&runtime, (&gate, 0), wait)?;
        wait_for_the_cap(&runtime, cap);
        assert_urgent_work_runs(&runtime, 1)?;
        drop(shut);
        tasks.into_iter().try_for_each(JoinHandle::blocking)?;
    }
    Ok(())
}

#[test]
fn a_second_crowd_that_is_more_urgent_leaves_some_for_what_is_above_it() -> Outcome {
    let (runtime, gate) = (start(strict(2).max_activations(40)), Arc::default());
    let shut = RwLock::write(&gate);
    let mut tasks = crowd(&runtime, (&gate, 0), declared)?;
    wait_for_the_cap(&runtime, 40);
    tasks.extend(crowd(&runtime, (&gate, 1), declared)?);
    assert_urgent_work_runs(&runtime, 2)?;
    drop(shut);
    Ok(tasks.into_iter().try_for_each(JoinHandle::blocking)?)
}

#[test]
fn a_task_that_is_held_back_runs_once_an_urgent_one_joins_it() -> Outcome {
    let (runtime, gate) = (start(strict(1).max_activations(24)), Arc::default());
    let shut = RwLock::write(&gate);
    let tasks = crowd(&runtime, (&gate, 0), declared)?;
    wait_for_the_cap(&runtime, 24);
    let lax = runtime.spawn(async { 7 })?;
    let urgent = runtime.task("urgent").priority(1).spawn(async {
        time::sleep(ms(10)).await;
        lax.await
    })?;
    assert_eq!(urgent.blocking()??, 7);
    drop(shut);
    Ok(tasks.into_iter().try_for_each(JoinHandle::blocking)?)
}

#[test]
fn preempting_long_lax_jobs_does_not_start_ever_more_of_them() -> Outcome {
    start_few_lax_jobs(by_urgency(), 9)?;
    // The default tries each, until only the reserve is left.
    start_few_lax_jobs(Runtime::builder(), 13)
}

fn start_few_lax_jobs(builder: cool_jazz::Builder, most: usize) -> Outcome {
    let runtime = start(builder.processors(1).max_activations(16));
    let (started, (stop, stopped)) = (Arc::new(AtomicUsize::new(0)), Flag::pair());
    let _stop = on_drop(move || stop.set());
    for (started, stopped) in vec![(started.clone(), stopped); 300] {
        runtime.spawn(async move {
            started.fetch_add(1, SeqCst);
            stopped.spin();
        })?;
    }
    let timer = runtime.task("timer").priority(9).spawn(async {
        for _ in 0..200 {
            time::sleep(ms(2)).await;
        }
    })?;
    timer.blocking()?;
    // On a busy machine a job can wait for another of the runtime's kernel threads. It has then blocked, and
    // rightly makes way for the next.
    let (started, blocks) = (started.load(SeqCst), runtime.status().undeclared_blocks as usize);
    assert!((2..=most + blocks).contains(&started), "{started} with {blocks} blocks");
    Ok(())
}
