//! `section(..)` as a future, and being told to stop.

use std::future::{pending, ready};
use std::num::ParseIntError;
use std::pin::pin;

use cool_jazz::section::Stopped;
use cool_jazz::{Flow, Reply, Result, section, time};
use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::{Either, select};

use crate::support::{Inspector, Log, Outcome, at, describe, ms, on_drop, real, sim};
use crate::worlds::everywhere;

/// Sleeps in a section, and stamps `name` with how that went.
fn nap(log: &Log, name: &'static str, millis: u64) -> impl Future<Output = Result<u64>> + use<> {
    let log = log.clone();
    section(move |s| {
        let slept = s.wait(time::sleep(ms(millis)));
        log.stamp(format!("{name}:{}", if slept.is_ok() { "woke" } else { "stopped" }));
        Ok(millis)
    })
}

#[test]
fn it_gives_the_value_or_the_very_error() -> Outcome {
    everywhere(async |runtime| {
        let parse = |text: &'static str| section(move |_| Ok(text.parse::<u8>()?));
        assert_eq!(runtime.spawn(parse("7"))?.await??, 7);
        assert!(runtime.spawn(parse("x"))?.await?.unwrap_err().is::<ParseIntError>());
        Ok(())
    })
}

#[test]
fn without_a_runtime_it_is_an_error() {
    let error = futures::executor::block_on(section(|_| Ok(()))).unwrap_err();
    assert_eq!(error.to_string(), "there is no current runtime");
}

#[test]
fn it_runs_with_the_constraint_in_hand() -> Outcome {
    let sim = sim();
    let caller = sim.thread("caller").spawn_fn(sim.log.clone(), async |log, (), _| {
        let log = log.clone();
        let inner = section(move |s| {
            s.wait(time::work(ms(2)))?;
            log.stamp(describe("section", &s.context().constraint()));
            Ok(s.receive()?)
        });
        assert_eq!(inner.await?, None);
        Ok(Flow::Continue)
    })?;
    sim.task("later").deadline(at(9)).spawn(sim.job("later", 3))?;
    caller.port().send(()).deadline(at(5)).label("frame").try_now()?;
    assert_eq!(sim.run(), "section(d5,'frame')@2 later@5");
    Ok(sim.block_on(caller.join())?.map(drop)?)
}

#[test]
fn it_has_the_priority_of_its_caller() -> Outcome {
    let sim = sim();
    let job = sim.job("section", 2);
    sim.task("middle").priority(1).spawn(sim.job("middle", 3))?;
    let caller = sim.thread("caller").priority(2).spawn_fn(Some(job), async |job, (), _| {
        let job = job.take().unwrap();
        section(|s| Ok(s.wait(job)?)).await?;
        Ok(Flow::Continue)
    })?;
    caller.port().send(()).try_now()?;
    assert_eq!(sim.run(), "section@2 middle@5");
    Ok(())
}

#[test]
fn joined_sections_wait_side_by_side() -> Outcome {
    let sim = sim();
    let (a, b) = (nap(&sim.log, "a", 7), nap(&sim.log, "b", 4));
    let both = sim.spawn(async { (futures::try_join!(a, b), time::now()) })?;
    let (values, end) = sim.block_on(both)??;
    assert_eq!((values?, end), ((7, 4), at(7)));
    assert_eq!(sim.run(), "b:woke@4 a:woke@7");
    Ok(())
}

#[test]
fn a_timeout_tells_it_to_stop() -> Outcome {
    let sim = sim();
    let (log, nap) = (sim.log.clone(), nap(&sim.log, "nap", 100));
    sim.spawn(async move { log.stamp(time::timeout(ms(5), nap).await.is_err()) })?;
    assert_eq!(sim.run(), "true@5 nap:stopped@5");
    assert_eq!(sim.now(), at(5), "its timer is withdrawn");
    Ok(())
}

#[test]
fn the_loser_of_a_select_is_told_to_stop() -> Outcome {
    let sim = sim();
    let (slow, quick) = (nap(&sim.log, "slow", 9), nap(&sim.log, "quick", 2));
    let first = sim.spawn(async {
        futures::select! {
            slow = slow.fuse() => slow,
            quick = quick.fuse() => quick,
        }
    })?;
    assert_eq!(sim.run(), "quick:woke@2 slow:stopped@2");
    assert_eq!(sim.block_on(first)???, 2);
    Ok(())
}

#[test]
fn once_told_to_stop_every_wait_fails_and_nothing_is_unwound() -> Outcome {
    everywhere(async |runtime| {
        let server = runtime.thread::<Option<Reply<()>>>("server").prepare()?;
        let (port, never) = (server.port(), runtime.spawn(pending::<()>())?);
        let (start, started) = oneshot::channel();
        let (report, reported) = oneshot::channel();
        let (unwound, was_unwound) = oneshot::channel();
        let stopped = Box::pin(section(move |s| {
            let _local = on_drop(|| unwound.send(std::thread::panicking()).unwrap());
            start.send(()).unwrap();
            let failures = [
                s.wait(pending::<()>()).is_err(),
                s.wait(ready(())).is_err(),
                s.receive().is_err(),
                port.send(None).blocking().is_err_and(|error| error.is_closed()),
                port.reserve().blocking().is_err(),
                port.call(Some).blocking().is_err(),
                never.blocking().is_err_and(|error| error.is_cancelled()),
            ];
            report.send(failures).unwrap();
            Ok(())
        }));
        drop(select(stopped, started).await);
        assert_eq!(reported.await?, [true; 7]);
        assert!(!was_unwound.await?);
        Ok(())
    })
}

#[test]
fn a_send_that_is_cut_short_gives_its_message_back() -> Outcome {
    let sim = sim();
    let full = sim.thread("full").capacity(1).prepare()?;
    let (log, port) = (sim.log.clone(), full.port());
    let sender = section(move |_| {
        port.send("first").blocking()?;
        log.stamp(port.send("second").blocking().unwrap_err().into_message());
        Ok(())
    });
    sim.spawn(async { time::timeout(ms(5), sender).await.is_err() })?;
    assert_eq!(sim.run(), "second@5");
    full.spawn(Inspector(sim.log.clone()));
    assert_eq!(sim.run(), "first()@5");
    Ok(())
}

#[test]
fn stopping_a_section_stops_the_one_that_it_waits_for() -> Outcome {
    let sim = sim();
    let inner = nap(&sim.log, "inner", 100);
    sim.spawn(async { time::timeout(ms(5), section(|s| s.wait(inner)?)).await.is_err() })?;
    assert_eq!(sim.run(), "inner:stopped@5");
    Ok(())
}

#[test]
fn a_forgotten_future_leaves_its_section_running() -> Outcome {
    everywhere(async |_| {
        let (go, gone) = oneshot::channel();
        let (report, reported) = oneshot::channel::<Result<_, Stopped>>();
        let mut forgotten = Box::pin(section(|s| Ok(report.send(s.wait(gone)))));
        assert!(futures::poll!(&mut forgotten).is_pending());
        std::mem::forget(forgotten);
        go.send(7).unwrap();
        assert_eq!(reported.await???, 7);
        Ok(())
    })
}

#[test]
fn dropping_the_future_does_not_wait_for_a_section_that_is_busy() -> Outcome {
    let runtime = real(1);
    let (start, started) = oneshot::channel();
    let (release, released) = std::sync::mpsc::channel();
    let (report, reported) = oneshot::channel();
    let caller = runtime.spawn(async {
        let busy = pin!(section(move |s| {
            start.send(()).unwrap();
            cool_jazz::blocking(|| released.recv())?;
            Ok(report.send(s.wait(pending::<()>()).is_err()))
        }));
        matches!(select(busy, started).await, Either::Right(_))
    })?;
    assert!(caller.blocking()?);
    release.send(())?;
    assert!(runtime.block_on(reported)?);
    Ok(())
}

#[test]
fn the_virtual_clock_stands_still_while_a_section_takes_real_time() -> Outcome {
    let sim = sim();
    let slow = section(|_| {
        std::thread::sleep(ms(50));
        cool_jazz::blocking(|| std::thread::sleep(ms(50)));
        Ok(time::now())
    });
    let limited = sim.spawn(async { time::timeout(ms(100_000), slow).await })?;
    assert_eq!(sim.block_on(limited)????, at(0));
    assert_eq!(sim.now(), at(0));
    Ok(())
}
