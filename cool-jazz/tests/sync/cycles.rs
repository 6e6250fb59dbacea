//! Waits that can never end are named.

use std::sync::Arc;

use cool_jazz::port::CallError;
use cool_jazz::sync::{Mutex, RwLock, Semaphore};
use cool_jazz::time::{self, Time};
use cool_jazz::{Flow, Port, Reply, Simulation};
use futures::FutureExt;

use crate::support::*;
use crate::tasks::*;

#[track_caller]
fn cycle(sim: &Simulation) -> String {
    let error = sim.run_until(Time::NEVER).unwrap_err();
    assert!(error.is_stalled());
    error.to_string().split_once("a wait cycle: ").expect("it names a cycle").1.to_owned()
}

fn nested(outer: &Arc<Mutex<()>>, inner: &Arc<Mutex<()>>) -> impl Future<Output = ()> + use<> {
    let (outer, inner) = (outer.clone(), hold(inner, 0));
    async move {
        let _guard = outer.lock().await;
        time::sleep(ms(1)).await;
        inner.await;
    }
}

#[test]
fn two_locks_taken_in_opposite_orders() {
    let (sim, a, b) = (sim(), mutex("a"), mutex("b"));
    sim.ranked(("x", 1, 0), nested(&a, &b));
    sim.ranked(("y", 0, 0), nested(&b, &a));
    assert_eq!(
        cycle(&sim),
        "thread \"y\" waits for mutex \"a\", which is held by thread \"x\", which waits for \
         mutex \"b\", which is held by thread \"y\""
    );
}

#[test]
fn a_relock_by_the_owner_of_a_mutex_with_no_name() {
    let (sim, lock, line) = (sim(), Arc::new(Mutex::new(())), line!());
    sim.ranked(("x", 0, 0), nested(&lock, &lock));
    let place = format!("{}:{line}", file!());
    assert_eq!(
        cycle(&sim),
        format!("thread \"x\" waits for the mutex made at {place}, which is held by thread \"x\"")
    );
}

#[test]
fn a_second_read_behind_a_writer() {
    let (sim, table) = (sim(), Arc::new(RwLock::new(()).named("table")));
    let read = table.clone();
    sim.ranked(("reader", 0, 0), async move {
        let _first = read.read().await;
        time::sleep(ms(2)).await;
        drop(read.read().await);
    });
    sim.ranked(("writer", 0, 1), async move { drop(table.write().await) });
    assert!(cycle(&sim).starts_with("thread \"reader\" waits for read-write lock \"table\""));
}

#[test]
fn two_threads_that_call_each_other_while_a_third_ticks_for_ever() -> Outcome {
    let sim = sim();
    let [a, b] = ["a", "b"].map(|name| sim.thread::<Option<Reply<()>>>(name).prepare().unwrap());
    let (to_a, to_b) = (a.port(), b.port());
    to_a.send(None).try_now()?;
    for (thread, other) in [(a, to_b), (b, to_a)] {
        thread.spawn_fn(other, async |other: &mut Port<_>, _request, _| {
            other.call(Some).await?;
            Ok(Flow::Continue)
        });
    }
    sim.spawn(async {
        loop {
            time::sleep(ms(10)).await;
        }
    })?;
    assert_eq!(
        cycle(&sim),
        "thread \"b\" waits for a reply from thread \"a\", which waits for a reply from thread \"b\""
    );
    Ok(())
}

#[test]
fn a_send_to_ones_own_full_mailbox() -> Outcome {
    let sim = sim();
    let echo = sim.thread("echo").capacity(1).spawn_fn((), async |_, (), cx| {
        let port = cx.port().unwrap();
        port.send(()).await?;
        port.send(()).await?;
        Ok(Flow::Continue)
    })?;
    echo.port().send(()).try_now()?;
    assert_eq!(cycle(&sim), "thread \"echo\" waits for room at thread \"echo\"");
    Ok(())
}

#[test]
fn a_call_to_oneself_fails_at_once() -> Outcome {
    let sim = sim();
    let thread =
        sim.thread("a").spawn_fn(sim.log.clone(), async |log, _: Option<Reply<()>>, cx| {
            let Err(CallError::Unsent(error)) = cx.port().unwrap().call(Some).await else {
                panic!()
            };
            assert!(error.is_self_call());
            log.stamp(error);
            Ok(Flow::Continue)
        })?;
    thread.port().send(None).try_now()?;
    assert_eq!(sim.run(), "a thread has called itself, and would wait for its own reply@0");
    Ok(())
}

#[test]
fn a_cycle_that_a_timeout_breaks_is_no_deadlock() {
    let (sim, a, b) = (sim(), mutex("a"), mutex("b"));
    sim.ranked(("x", 1, 0), time::timeout(at(100), nested(&a, &b)).map(drop));
    sim.ranked(("y", 0, 0), nested(&b, &a));
    assert_eq!(sim.run(), "x@100 y@100");
}

#[test]
fn a_cycle_does_not_keep_the_urgency_of_a_waiter_that_has_gone() {
    let (sim, a, b) = (sim(), mutex("a"), mutex("b"));
    sim.ranked(
        ("x", 0, 0),
        futures::future::select(
            nested(&a, &b).boxed(),
            time::sleep(at(2)).then(|()| work(10)).boxed(),
        )
        .map(drop),
    );
    sim.ranked(("y", 0, 0), nested(&b, &a));
    sim.ranked(("high", 4, 3), async move { drop(b.lock().timeout(at(5)).await) });
    sim.ranked(("medium", 2, 3), work(20));
    assert_eq!(sim.run(), "high@5 medium@25 x@32 y@32");
}

#[test]
fn waiting_for_a_permit_that_one_has_sent_away_is_no_deadlock() {
    let (sim, slots) = (sim(), Semaphore::new(1));
    sim.ranked(("acceptor", 0, 0), async move {
        for _ in 0..3 {
            let permit = slots.acquire().await;
            cool_jazz::spawn(time::sleep(ms(400)).map(|()| drop(permit))).unwrap();
        }
    });
    // Cycles are looked at whenever the clock moves.
    sim.ranked(("bystander", 0, 300), async {});
    assert_eq!(sim.run(), "bystander@300 acceptor@800");
}

#[test]
fn waiting_for_a_permit_that_one_has_kept_is() {
    let (sim, slots) = (sim(), Semaphore::new(1).named("slots"));
    sim.ranked(("x", 0, 0), async move { drop((slots.acquire().await, slots.acquire().await)) });
    assert_eq!(
        cycle(&sim),
        "thread \"x\" waits for semaphore \"slots\", which is held by thread \"x\""
    );
}

#[test]
fn waiting_for_a_caller_whose_reply_one_has_sent_away_is_no_deadlock() -> Outcome {
    let (sim, lock) = (sim(), mutex("lock"));
    let state = (lock.clone(), sim.log.clone());
    let server = sim.thread("server").spawn_fn(
        state,
        async |(lock, log), reply: Option<Reply<()>>, _| {
            match reply {
                Some(reply) => {
                    drop(cool_jazz::spawn(time::sleep(ms(400)).map(|()| reply.send(()))))
                }
                None => hold(lock, 0).map(|()| log.stamp("server")).await,
            }
            Ok(Flow::Continue)
        },
    )?;
    let port = server.port();
    port.send(None).release(at(1)).try_now()?;
    sim.ranked(("caller", 0, 0), async move {
        let _guard = lock.lock().await;
        port.call(Some).await.unwrap();
    });
    sim.ranked(("bystander", 0, 300), async {});
    assert_eq!(sim.run(), "bystander@300 caller@400 server@400");
    Ok(())
}
