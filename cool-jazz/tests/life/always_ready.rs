//! A loop of awaits that never have to wait can still be stopped.

use std::future::{pending, ready};
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use cool_jazz::mailbox::{Late, Overflow};
use cool_jazz::sync::{Barrier, Mutex, RwLock, Semaphore, oneshot, watch};
use cool_jazz::thread::Control;
use cool_jazz::time::{self, timeout};
use cool_jazz::{Constraint, Flow, Handle, Reply, Runtime, scope};
use futures::future::{BoxFuture, Either, select};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, SinkExt, StreamExt};

use crate::support::*;
use crate::worlds::*;

const HOUR: Duration = Duration::from_secs(3600);

/// Counts the awaits that have been passed.
type Count = Arc<AtomicU64>;

/// An endless loop for each await that can be ready for ever.
fn loops(runtime: &Handle) -> Vec<(&'static str, Count, BoxFuture<'static, ()>)> {
    let mut all = Vec::new();
    macro_rules! add {
        ($name:literal, $it:pat = $made:expr => $wait:expr) => {{
            let (count, $it) = (Count::default(), $made);
            let passed = count.clone();
            let endless = async move {
                loop {
                    let _ = $wait.await;
                    passed.fetch_add(1, SeqCst);
                }
            };
            all.push(($name, count, endless.boxed()));
        }};
    }
    let lossy = || runtime.thread::<()>("lossy").overflow(Overflow::DropOldest).prepare().unwrap();
    let closed = || runtime.thread::<Option<Reply<()>>>("closed").prepare().unwrap().port();
    add!("mutex", it = Mutex::new(()) => it.lock());
    add!("select", it = [(); 2].map(Mutex::new) => select(it[0].lock().boxed(), it[1].lock().boxed()));
    add!("read", it = RwLock::new(()) => it.read());
    add!("semaphore", it = Semaphore::new(1) => it.acquire());
    add!("barrier", it = Barrier::new(1) => it.wait());
    add!("watch", mut it = watch::channel(()).1 => it.changed());
    add!("oneshot", _ = () => { oneshot::channel::<()>().1 });
    add!("sleep", _ = () => time::sleep(Duration::ZERO));
    add!("work", _ = () => time::work(Duration::ZERO));
    add!("timeout", _ = () => timeout(HOUR, ready(())));
    add!("scope", _ = () => scope(Constraint::new(), ready(())));
    add!("send", it = lossy() => it.port().send(()));
    add!("reserve", it = lossy() => it.port().reserve());
    add!("sink", it = lossy() => it.port().into_sink().send(()));
    add!("refused send", it = closed() => it.send(None));
    add!("refused call", it = closed() => it.call(Some));
    add!("closed", it = closed() => it.closed());
    all
}

#[test]
fn a_select_gets_to_its_other_branch() -> Outcome {
    everywhere(async |runtime| {
        for (name, _, endless) in loops(runtime) {
            let other = async { matches!(select(endless, ready(())).await, Either::Right(_)) };
            assert!(runtime.spawn(other)?.await?, "{name}");
        }
        for (name, _, endless) in loops(runtime) {
            assert!(matches!(select(endless, ready(())).await, Either::Right(_)), "{name}");
        }
        Ok(())
    })
}

#[test]
fn a_terminated_thread_passes_no_further_await() -> Outcome {
    everywhere(async |runtime| {
        for (name, passed, endless) in loops(runtime) {
            let task = runtime.spawn(async {
                Control::current().unwrap().terminate();
                endless.await;
            })?;
            assert!(task.await.unwrap_err().is_cancelled());
            assert_eq!(passed.load(SeqCst), 0, "{name}");
        }
        Ok(())
    })
}

#[test]
fn a_loop_of_receives_from_a_drained_mailbox_is_stopped() -> Outcome {
    everywhere(async |runtime| {
        let thread = runtime.thread("receiver").spawn_fn((), async |_, (), cx| {
            let endless = pin!(async { while cx.receive().await.is_none() {} });
            select(endless, ready(())).await;
            Ok(Flow::Stop)
        })?;
        thread.port().send(()).await?;
        Ok(thread.join().await?)
    })
}

#[test]
fn a_timeout_fires_wherever_it_is() -> Outcome {
    let _watchdog = watchdog();
    for is_preemptive in [true, false] {
        let runtime = Runtime::builder().processors(1).preemption(is_preemptive).build()?;
        for (place, limit) in (0..4).flat_map(|place| [(place, ms(0)), (place, ms(2))]) {
            for (name, _, endless) in loops(&runtime) {
                let limited = async move { timeout(limit, endless).await };
                let outcome = match place {
                    0 => runtime.spawn(limited)?.blocking()?,
                    1 => runtime.block_on(limited),
                    2 => runtime.block_on(cool_jazz::section(|s| Ok(s.wait(limited)?)))?,
                    _ => cool_jazz::section::wait(limited)?,
                };
                assert!(outcome.is_err(), "{name} in place {place}");
            }
        }
    }
    Ok(())
}

#[test]
fn a_timeout_fires_around_many_loops_at_once() -> Outcome {
    let runtime = real(1);
    let all = (0..100).flat_map(|_| loops(&runtime)).map(|(.., endless)| endless);
    let mut all = FuturesUnordered::from_iter(all);
    assert!(runtime.spawn(async move { timeout(ms(2), all.next()).await })?.blocking()?.is_err());
    Ok(())
}

#[test]
fn a_timeout_stops_slow_work_within_two_awaits() -> Outcome {
    let runtime = real(1);
    let task = runtime.spawn(async {
        let (lock, end, mut rounds) = (Mutex::new(()), time::now() + ms(50), Vec::new());
        let slow = async {
            while rounds.len() < 100 {
                rounds.push(time::now());
                std::thread::sleep(ms(60));
                drop(lock.lock().await);
            }
        };
        assert!(timeout(end, slow).await.is_err());
        // On a loaded machine the time may be up before the first poll.
        assert!(rounds.len() <= if rounds[0] < end { 2 } else { 4 }, "{rounds:?}");
    })?;
    task.blocking()?;
    Ok(())
}

#[test]
fn work_is_stopped_by_a_timeout_a_select_and_a_deadline() -> Outcome {
    everywhere(async |runtime| {
        for is_preemptible in [true, false] {
            let task = || runtime.task("work").preemptible(is_preemptible);
            let limited = task().spawn(async { timeout(ms(2), time::work(HOUR)).await })?;
            assert!(limited.await?.is_err());
            let raced = async { drop(select(pin!(time::work(HOUR)), time::sleep(ms(2))).await) };
            task().spawn(raced)?.await?;
            let late = task().deadline(ms(2)).late(Late::Terminate).spawn(time::work(HOUR))?;
            assert!(late.await.unwrap_err().is_cancelled());
        }
        assert!(timeout(ms(2), time::work(HOUR)).await.is_err());
        Ok(())
    })
}

#[test]
fn dropping_the_runtime_ends_every_loop() -> Outcome {
    let _watchdog = watchdog();
    let other = Runtime::builder().build()?;
    let work = ("work", Count::new(1.into()), time::work(HOUR).boxed());
    for (name, passed, endless) in loops(&other).into_iter().chain([work]) {
        let (runtime, (begin, begun)) = (Runtime::builder().build()?, mpsc::channel());
        let task = runtime.spawn(async move {
            begin.send(()).unwrap();
            endless.await;
        })?;
        begun.recv()?;
        eventually(|| passed.load(SeqCst) > 0);
        drop(runtime);
        assert!(task.blocking().unwrap_err().is_cancelled(), "{name}");
    }
    Ok(())
}

#[test]
fn without_preemption_urgent_work_gets_past_every_loop() -> Outcome {
    let _watchdog = watchdog();
    let runtime = Runtime::builder().processors(1).preemption(false).build()?;
    for (_, passed, endless) in loops(&runtime) {
        let lax = runtime.spawn(endless)?;
        eventually(|| passed.load(SeqCst) > 0);
        runtime.task("urgent").priority(1).spawn(async { time::sleep(ms(1)).await })?.blocking()?;
        lax.control().terminate();
    }
    Ok(())
}

#[test]
fn a_loop_keeps_its_turn_among_equals() -> Outcome {
    let builder = || Runtime::builder().policy(cool_jazz::policy::by_name("fifo").unwrap());
    everywhere_with(builder, async |runtime| {
        runtime.set_processors(1)?;
        let log = Log::default();
        let (first, second) = (log.clone(), log.clone());
        let task = runtime.spawn(async move {
            let next = cool_jazz::spawn(async move { second.note("second") }).unwrap();
            let lock = Mutex::new(());
            for _ in 0..10_000 {
                drop(lock.lock().await);
            }
            time::work(ms(1)).await;
            first.note("first");
            next.await
        })?;
        task.await??;
        assert_eq!(log.take(), "first second");
        Ok(())
    })
}

#[test]
fn what_is_ready_still_wins() -> Outcome {
    everywhere(async |runtime| {
        let task = runtime.spawn(async {
            let lock = Mutex::new(());
            for _ in 0..1000 {
                assert!(lock.lock().now_or_never().is_some());
            }
            for _ in 0..1000 {
                let twice = async { (drop(lock.lock().await), drop(lock.lock().await)) };
                assert!(timeout(Duration::ZERO, twice).await.is_ok());
            }
            // An executor inside a step never returns to the runtime.
            Control::current().unwrap().terminate();
            futures::executor::block_on(async {
                for _ in 0..1000 {
                    let _ = { oneshot::channel::<()>().1 }.await;
                }
            });
        })?;
        Ok(task.await?)
    })
}

#[test]
fn many_waits_that_are_not_ready_let_their_thread_sleep() -> Outcome {
    let sim = sim();
    let (senders, receivers): (Vec<_>, Vec<_>) =
        (0..1000).map(|_| oneshot::channel::<()>()).unzip();
    let task = sim.spawn(async {
        time::sleep(Duration::ZERO).await;
        select(futures::future::select_all(receivers), pending::<()>()).await;
    })?;
    sim.run();
    assert!(!task.is_finished());
    drop(senders);
    Ok(sim.block_on(task)??)
}

#[test]
fn a_biased_select_takes_its_ready_first_branch() -> Outcome {
    let sim = sim();
    let task = sim.spawn(async {
        let (first, second, mut wrong) = (Mutex::new(()), Mutex::new(()), 0);
        for _ in 0..1000 {
            let (first, second) = (pin!(first.lock()), pin!(second.lock()));
            wrong += u32::from(matches!(select(first, second).await, Either::Right(_)));
        }
        wrong
    })?;
    assert_eq!(sim.block_on(task)??, 0);
    Ok(())
}

/// All answers are in long before the limit, but an urgent job keeps the waiter from seeing them.
async fn collects_late(runtime: &cool_jazz::Handle, count: usize) -> cool_jazz::Result<bool> {
    let (senders, answers): (Vec<_>, Vec<_>) = (0..count).map(|_| oneshot::channel::<()>()).unzip();
    let waiter = runtime.spawn(async {
        let all = async {
            for answer in answers {
                answer.await.unwrap();
            }
        };
        timeout(ms(200), all).await.is_ok()
    })?;
    time::sleep(ms(20)).await;
    runtime.task("urgent").priority(9).spawn(async {
        senders.into_iter().for_each(|it| it.send(()).unwrap());
        time::work(ms(300)).await;
    })?;
    Ok(waiter.await?)
}

#[test]
fn a_timeout_that_is_noticed_late_lets_its_future_take_what_has_piled_up() -> Outcome {
    on_one_processor(async |runtime| {
        assert!(collects_late(runtime, 2000).await?);
        Ok(())
    })
}

#[test]
fn a_select_gets_to_a_branch_that_is_an_await_of_ours() -> Outcome {
    everywhere(async |runtime| {
        for (_, _, endless) in loops(runtime) {
            let cancelled = oneshot::channel::<()>().1;
            runtime.spawn(select(endless, cancelled).map(drop))?.await?;
        }
        for (_, _, endless) in loops(runtime) {
            runtime.spawn(select(endless, time::sleep(Duration::ZERO)).map(drop))?.await?;
        }
        Ok(())
    })
}
