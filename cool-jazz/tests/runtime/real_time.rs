//! Real processors: they all get work, urgent work gets one, and no wake-up is lost.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;
use std::time::Duration;

use cool_jazz::time::{self, sleep, timeout};
use cool_jazz::{Flow, Handle, Port, Reply, Result, Runtime, policy, yield_now};
use futures::channel::oneshot;

use crate::support::*;

const fn us(micros: u64) -> Duration {
    Duration::from_micros(micros)
}

#[test]
fn block_on_runs_a_future_that_is_not_send_with_its_runtime_current() -> Outcome {
    let runtime = real(1);
    assert!(Handle::current().is_none());
    runtime.block_on(async {
        let local = std::rc::Rc::new(1);
        assert_eq!(cool_jazz::spawn(async { 2 })?.await? + *local, 3);
        Ok(())
    })
}

#[test]
fn work_made_ready_by_a_task_reaches_every_idle_processor() -> Outcome {
    for hand_off in [us(0), us(100)] {
        let runtime = Rig::new(Runtime::builder().processors(4).hand_off(hand_off).build()?);
        let arrived = Arc::new(AtomicUsize::new(0));
        let meet = move || {
            arrived.fetch_add(1, SeqCst);
            while arrived.load(SeqCst) < 4 {
                std::thread::yield_now();
            }
        };
        let parent = runtime.spawn(async move {
            for meet in [meet.clone(), meet.clone(), meet.clone()] {
                cool_jazz::spawn(async move { meet() }).unwrap();
            }
            meet();
        })?;
        parent.blocking()?;
    }
    Ok(())
}

#[test]
fn one_processor_runs_what_is_ready_most_urgent_first() -> Outcome {
    let runtime = real(1);
    let log = runtime.log.clone();
    let parent = runtime.task("parent").priority(9).spawn(async move {
        let runtime = Handle::current().unwrap();
        let start = runtime.now();
        [(0, 20), (1, 30), (0, 10), (-1, 1)].map(|(priority, due)| {
            let (task, log) = (runtime.task("child").priority(priority), log.clone());
            task.deadline(start + ms(due)).spawn(async move { log.note(due) }).unwrap()
        })
    })?;
    parent.blocking()?.into_iter().try_for_each(|child| child.blocking())?;
    assert_eq!(runtime.log.take(), "30 10 20 1");
    Ok(())
}

/// Awaits, in a way that never has to wait, until `is_done`.
async fn keep_busy(way: &str, roomy: Port<()>, is_done: Arc<AtomicBool>) -> Result<()> {
    while !is_done.load(SeqCst) {
        match way {
            "yield" => yield_now().await,
            "sleep" => sleep(Duration::ZERO).await,
            "work" => time::work(us(50)).await,
            _ => drop(roomy.reserve().await?),
        }
    }
    Ok(())
}

#[test]
fn timers_and_foreign_sends_get_through_while_lax_work_fills_every_processor() -> Outcome {
    for (way, processors) in [("yield", 1), ("sleep", 1), ("work", 2), ("reserve", 1), ("sleep", 2)]
    {
        let runtime = real(processors);
        let is_done = Arc::new(AtomicBool::new(false));
        let urgent = runtime.thread("urgent").priority(1);
        let urgent = urgent.spawn_fn(is_done.clone(), async |is_done, (), _| {
            sleep(us(300)).await;
            is_done.store(true, SeqCst);
            Ok(Flow::Continue)
        })?;
        let (started, has_started) = mpsc::channel();
        let mut lax = Vec::new();
        for _ in 0..processors {
            let (started, busy) = (started.clone(), keep_busy(way, urgent.port(), is_done.clone()));
            lax.push(runtime.spawn(async move {
                started.send(())?;
                busy.await
            })?);
            has_started.recv()?;
        }
        urgent.port().send(()).blocking()?;
        lax.into_iter().try_for_each(|task| task.blocking()?)?;
    }
    Ok(())
}

#[test]
fn equals_that_never_wait_share_a_processor_by_slices() -> Outcome {
    for name in ["priority-edf", "stride"] {
        let builder = Runtime::builder().processors(1).policy(policy::by_name(name)?);
        let runtime = Rig::new(builder.build()?);
        let is_done = Arc::new(AtomicBool::new(false));
        let unused = runtime.thread("unused").prepare()?;
        let first = runtime.spawn(keep_busy("work", unused.port(), is_done.clone()))?;
        runtime.spawn(async move { is_done.store(true, SeqCst) })?;
        first.blocking()??;
    }
    Ok(())
}

/// A chain of threads with room for one message each, some of which sleep or delay their sends.
/// The last one answers.
fn chain(runtime: &Handle) -> Result<Port<(u64, Reply<u64>)>> {
    let last = runtime.thread("last").capacity(1);
    let last = last.spawn_fn((), async |_, (number, reply): (u64, Reply<u64>), _| {
        reply.send(number);
        Ok(Flow::Continue)
    })?;
    (0..3).try_fold(last.port(), |next, priority| {
        let link = runtime.thread("link").capacity(1).priority(priority % 2);
        let link = link.spawn_fn(next, async |next, (number, reply): (u64, Reply<u64>), _| {
            let onward = next.send((number + 1, reply));
            match number % 11 {
                0 => onward.release(us(number % 150)).await?,
                5 => {
                    sleep(us(number % 90)).await;
                    onward.await?;
                }
                _ => timeout(ms(1_000_000), onward).await??,
            }
            Ok(Flow::Continue)
        })?;
        Ok(link.port())
    })
}

/// Every caller waits for each answer, so the runtime keeps falling idle. The callers first race,
/// and then one goes on alone, with nobody to make up for a lost wake-up.
#[test]
fn no_wake_up_is_lost_among_foreign_senders_timers_and_idle_processors() -> Outcome {
    const CALLS: u64 = 250;
    for (processors, name) in (1..=4).cycle().zip(policy::names().flat_map(|name| [name; 3])) {
        let builder = Runtime::builder().processors(processors).policy(policy::by_name(name)?);
        let runtime = Rig::new(builder.build()?);
        let port = chain(&runtime)?;
        let call_often = async |port: Port<(u64, Reply<u64>)>, first: u64| {
            for number in first..first + CALLS {
                let call = port.call(|reply| (number, reply)).deadline(us(number % 500));
                assert_eq!(call.await.unwrap(), number + 3);
            }
        };
        let task = runtime.spawn(call_often(port.clone(), 0))?;
        std::thread::scope(|scope| {
            scope.spawn(|| futures::executor::block_on(call_often(port.clone(), 1000)));
            for _ in 0..CALLS {
                let (wake, woken) = oneshot::channel();
                let task = runtime.spawn(woken).unwrap();
                runtime.block_on(sleep(us(20)));
                wake.send(()).unwrap();
                task.blocking().unwrap().unwrap();
            }
        });
        task.blocking()?;
        for pause in (0..60).map(|n| us(5 * n)) {
            runtime.block_on(sleep(pause));
            port.call(|reply| (0, reply)).release(pause).blocking()?;
            port.call(|reply| (1, reply)).blocking()?;
        }
    }
    Ok(())
}
