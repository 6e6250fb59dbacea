//! A join lends only for as long as it is waited for, even if the handle is kept.

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use cool_jazz::time::{self, timeout};
use cool_jazz::{Flow, Handle, JoinHandle, Result, Runtime};
use futures::future::{BoxFuture, join, join_all, select};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use std::future::poll_fn;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::task::Poll;

use crate::support::*;
use crate::worlds::*;

const HOUR: Duration = Duration::from_secs(3600);

type GiveUp = for<'a> fn(&'a mut [JoinHandle<()>]) -> BoxFuture<'a, ()>;

/// An urgent task gives up on lax jobs that never end, and sleeps. Work of middle priority can run
/// only if they are lax again.
async fn ends_the_loan(runtime: &Handle, give_up: GiveUp) -> Outcome {
    let mut jobs = Vec::from_iter((0..40).map(|_| runtime.spawn(time::work(HOUR)).unwrap()));
    let mut controls = Vec::from_iter(jobs.iter().map(JoinHandle::control));
    let (gave_up, has_given_up) = cool_jazz::sync::oneshot::channel();
    let urgent = runtime.task("urgent").priority(9).spawn(async move {
        give_up(&mut jobs).await;
        gave_up.send(()).unwrap();
        time::sleep(HOUR).await;
    })?;
    has_given_up.await?;
    runtime.task("middle").priority(5).spawn(time::work(ms(1)))?.await?;
    assert!(!urgent.is_finished());
    controls.push(urgent.control());
    controls.iter().for_each(|control| control.terminate());
    Ok(())
}

#[test]
fn the_loan_ends_however_the_wait_is_given_up() -> Outcome {
    let ways: [GiveUp; 5] = [
        |jobs| timeout(ms(5), &mut jobs[0]).map(drop).boxed(),
        |jobs| timeout(ms(5), join_all(jobs)).map(drop).boxed(),
        |jobs| select(&mut jobs[0], time::sleep(ms(5))).map(drop).boxed(),
        |jobs| select(&mut jobs[0], ready(())).map(drop).boxed(),
        |jobs| ready((&mut jobs[0]).now_or_never()).map(drop).boxed(),
    ];
    for give_up in ways {
        on_one_processor(async |runtime| ends_the_loan(runtime, give_up).await)?;
    }
    Ok(())
}

#[test]
fn it_ends_with_the_message_of_a_handler_that_keeps_the_handle() -> Outcome {
    let sim = sim();
    let job = sim.spawn(sim.job("job", 10))?;
    let keeper = sim.thread("keeper").priority(9).spawn_fn(job, async |job, (), _| {
        select(job, time::sleep(ms(1))).await;
        Ok(Flow::Continue)
    })?;
    keeper.port().send(()).try_now()?;
    sim.task("middle").priority(5).spawn(sim.job("middle", 2))?;
    assert_eq!(sim.run(), "middle@3 job@12");
    Ok(())
}

#[test]
fn a_wait_that_goes_on_or_begins_again_still_lends() -> Outcome {
    let sim = sim();
    let jobs = [sim.spawn(sim.job("a", 10))?, sim.spawn(sim.job("b", 10))?];
    sim.task("urgent").priority(9).spawn(async move {
        let [a, b] = jobs;
        let ticks = async {
            for _ in 0..3 {
                let _ = timeout(ms(1), std::future::pending::<()>()).await;
            }
        };
        drop(join(a, ticks).await);
        let mut rest = FuturesUnordered::from_iter([b]);
        while timeout(ms(3), rest.next()).await.is_err() {}
    })?;
    sim.task("middle").priority(5).spawn(sim.job("middle", 2))?;
    assert_eq!(sim.run(), "a@10 b@20 middle@22");
    Ok(())
}

#[test]
fn a_wait_that_was_given_up_is_on_no_cycle() -> Result<()> {
    let ways: [GiveUp; 2] = [
        |jobs| timeout(ms(1), &mut jobs[0]).map(drop).boxed(),
        |jobs| select(&mut jobs[0], time::sleep(ms(1))).map(drop).boxed(),
    ];
    ways.into_iter().try_for_each(is_on_no_cycle)
}

/// It would fail the simulation.
fn is_on_no_cycle(give_up: GiveUp) -> Result<()> {
    let sim = Runtime::builder().simulate(0)?;
    let lock = Arc::new(cool_jazz::sync::Mutex::new(()));
    let (go, gone) = cool_jazz::sync::oneshot::channel::<()>();
    let task = sim.spawn(async move {
        let (own, held) = (lock.clone(), lock.lock().await);
        let mut jobs = [cool_jazz::spawn(async move { drop(own.lock().await) }).unwrap()];
        give_up(&mut jobs).await;
        let [job] = jobs;
        let _ = gone.await;
        drop(held);
        job.await
    })?;
    sim.block_on(async { time::sleep(HOUR).await })?;
    drop(go);
    Ok(sim.block_on(task)???)
}

#[test]
fn yield_now_yields_after_a_timed_out_join() -> Outcome {
    let sim = Rig::new(Runtime::builder().policy(cool_jazz::policy::by_name("fifo")?).simulate(0)?);
    let log = sim.log.clone();
    sim.spawn(async move {
        let mut job = cool_jazz::spawn(time::sleep(ms(50))).unwrap();
        assert!(timeout(ms(1), &mut job).await.is_err());
        let other = log.clone();
        cool_jazz::spawn(async move { other.note("other") }).unwrap();
        cool_jazz::yield_now().await;
        log.note("yielder");
    })?;
    assert_eq!(sim.run(), "other yielder");
    Ok(())
}

#[test]
fn a_join_beside_an_idle_timer_does_not_spin() -> Outcome {
    let runtime = real(1);
    let mut job = runtime.spawn(async { time::sleep(ms(100)).await })?;
    let waiter = runtime.task("waiter").priority(9).spawn(async move {
        let (mut idle, mut polls) = (time::sleep(HOUR), 0);
        poll_fn(|cx| {
            polls += 1;
            if job.poll_unpin(cx).is_ready() || polls > 100 {
                return Poll::Ready(());
            }
            // Any wake is activity, and starts the idle time again.
            idle = time::sleep(HOUR);
            idle.poll_unpin(cx)
        })
        .await;
        (polls, job.is_finished())
    })?;
    let (polls, is_finished) = waiter.blocking()?;
    assert!(polls < 10, "{polls} polls; the job has finished: {is_finished}");
    Ok(())
}

#[test]
fn the_loan_ends_when_a_select_gives_up_many_joins() -> Outcome {
    let sim = sim();
    let mut jobs = Vec::from_iter((0..40).map(|_| sim.spawn(time::work(ms(10))).unwrap()));
    sim.task("urgent").priority(9).spawn(async move {
        select(join_all(&mut jobs), time::sleep(ms(5))).await;
        time::sleep(HOUR).await;
    })?;
    sim.task("middle").priority(5).spawn(sim.job("middle", 1))?;
    assert_eq!(sim.run(), "middle@6");
    Ok(())
}

#[test]
fn a_join_given_up_among_equals_lends_nothing_later() -> Outcome {
    let sim = sim();
    let mut job = sim.spawn(async {
        time::sleep(ms(10)).await;
        time::work(ms(100)).await;
    })?;
    let waiter = sim.spawn(async move {
        select(&mut job, time::sleep(ms(1))).await;
        time::sleep(HOUR).await;
    })?;
    sim.run_to(20);
    waiter.control().set_priority(9);
    sim.task("middle").priority(5).spawn(sim.job("middle", 1))?;
    assert_eq!(sim.run(), "middle@21");
    Ok(())
}

#[test]
fn an_idle_set_of_joins_under_a_timeout_is_not_polled_again() -> Outcome {
    let sim = sim();
    let polls = Arc::new(AtomicU64::new(0));
    let mut set = FuturesUnordered::new();
    for _ in 0..2000 {
        let (mut job, polls) = (sim.spawn(time::sleep(HOUR))?, polls.clone());
        set.push(poll_fn(move |cx| {
            polls.fetch_add(1, SeqCst);
            job.poll_unpin(cx)
        }));
    }
    let task = sim.spawn(async move {
        for _ in 0..100 {
            assert!(timeout(ms(10), set.next()).await.is_err());
        }
    })?;
    sim.block_on(task)??;
    let polls = polls.load(SeqCst);
    assert!(polls <= 4000, "{polls} polls");
    Ok(())
}
