//! A join lends only for as long as it is waited for, even if the handle is kept.

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use cool_jazz::time::{self, timeout};
use cool_jazz::{Flow, Handle, JoinHandle, Result, Runtime};
use futures::future::{BoxFuture, join, join_all, select};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};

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
    let sim = Runtime::builder().simulate(0)?;
    let lock = Arc::new(cool_jazz::sync::Mutex::new(()));
    let (go, gone) = cool_jazz::sync::oneshot::channel::<()>();
    let task = sim.spawn(async move {
        let (own, held) = (lock.clone(), lock.lock().await);
        let mut job = cool_jazz::spawn(async move { drop(own.lock().await) }).unwrap();
        assert!(timeout(ms(1), &mut job).await.is_err());
        let _ = gone.await;
        drop(held);
        job.await
    })?;
    sim.block_on(async { time::sleep(HOUR).await })?;
    drop(go);
    Ok(sim.block_on(task)???)
}
