//! Real processors: they all get work, urgent work gets one, and no wake-up is lost.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;
use std::time::Duration;

use cool_jazz::time::{self, sleep, timeout};
use cool_jazz::{Flow, Handle, Port, Reply, Result, Runtime, policy, section, yield_now};
use futures::StreamExt;
use futures::channel::oneshot;
use futures::stream::FuturesUnordered;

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

#[test]
fn a_send_that_blocks_in_the_last_poll_of_a_timeout_is_delivered() -> Outcome {
    let sends: [fn(&Port<u32>) -> bool; 3] = [
        |port| port.send(1).blocking().is_ok(),
        |port| port.reserve().blocking().is_ok_and(|permit| permit.send(1).is_ok()),
        |port| futures::executor::block_on(port.send(1)).is_ok(),
    ];
    let _watchdog = watchdog();
    let runtime = Runtime::builder().processors(1).build()?;
    let sum = runtime.thread("sum").spawn_fn(0, async |sum, n: u32, _| {
        *sum += n;
        Ok(Flow::Continue)
    })?;
    for send in sends {
        let late = |port| {
            timeout(Duration::ZERO, async move {
                yield_now().await;
                send(&port)
            })
        };
        assert_eq!(runtime.spawn(late(sum.port()))?.blocking()?, Ok(true));
        let late = late(sum.port());
        let section = runtime.thread::<()>("section").spawn_section(|s| Ok(s.wait(late)?))?;
        assert_eq!(section.join().blocking()?, Ok(true));
    }
    assert_eq!(sum.join().blocking()?, 6);
    Ok(())
}

fn sleeps(duration: Duration) -> FuturesUnordered<time::Sleep> {
    [duration / 2, duration].into_iter().map(sleep).collect()
}

#[test]
fn a_handlers_blocking_wait_for_a_timer_ends_though_the_runtime_is_dropped() -> Outcome {
    let waits: [fn(); 3] = [
        || section::wait(sleep(ms(100))).unwrap(),
        || assert_eq!(section::wait(sleeps(ms(100)).count()).unwrap(), 2),
        || futures::executor::block_on(sleep(ms(100))),
    ];
    let _watchdog = watchdog();
    for (wait, begins_after_the_drop) in waits.into_iter().flat_map(|it| [(it, false), (it, true)])
    {
        let (runtime, (started, has_started)) = (Runtime::builder().build()?, mpsc::channel());
        let handle = Handle::clone(&runtime);
        runtime.spawn(async move {
            started.send("started").unwrap();
            while begins_after_the_drop && handle.spawn(async {}).is_ok() {
                std::thread::yield_now();
            }
            wait();
            started.send("slept").unwrap();
        })?;
        has_started.recv()?;
        drop(runtime);
        assert_eq!(has_started.try_recv()?, "slept");
    }
    Ok(())
}

#[test]
fn sleeps_in_a_combinator_end_on_a_plain_kernel_thread() -> Outcome {
    let (_watchdog, start) = (watchdog(), std::time::Instant::now());
    let mut set = sleeps(ms(20));
    set.push(sleep(Duration::from_secs(3600)));
    for least in [ms(10), ms(20)] {
        assert_eq!(section::wait(set.next())?, Some(()));
        assert!(start.elapsed() >= least);
    }
    Ok(())
}
