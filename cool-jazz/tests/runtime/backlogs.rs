//! Very many timers or threads. The work on them is counted, which only a debug build does.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc;

use cool_jazz::mailbox::Late;
use cool_jazz::{Flow, Runtime, time};
use cool_jazz_collections::count::measure;

use crate::support::*;

const MANY: usize = 20_000;

#[test]
fn sleeps_that_end_together_fire_in_pieces_and_the_most_urgent_still_runs_first() -> Outcome {
    let (sim, woken) = (sim(), Arc::new(AtomicUsize::new(0)));
    for number in 0..MANY {
        let woken = woken.clone();
        sim.spawn(async move {
            time::sleep(at(5)).await;
            assert_eq!(woken.fetch_add(1, SeqCst), number + 1, "equals keep their order");
        })?;
    }
    sim.run_to(1);
    let counter = woken.clone();
    let urgent = sim.task("urgent").priority(9).spawn(async move {
        time::sleep(at(5)).await;
        counter.fetch_add(1, SeqCst)
    })?;
    let accesses = measure(|| drop(sim.run()));
    assert_eq!((sim.block_on(urgent)??, woken.load(SeqCst)), (0, MANY + 1));
    assert!(accesses.longest_hold < MANY as u64, "{accesses:?}");
    Ok(())
}

#[test]
fn an_urgent_timer_behind_many_lax_ones_preempts_on_time() -> Outcome {
    let sim = sim();
    (0..MANY as u64).try_for_each(|it| sim.spawn(time::sleep(at(2 + it % 3))).map(drop))?;
    sim.run_to(1);
    let (log, job) = (sim.log.clone(), sim.job("middle", 10));
    sim.task("middle").priority(5).spawn(job)?;
    sim.task("urgent").priority(9).spawn(async move {
        time::sleep(at(7)).await;
        log.stamp("urgent");
    })?;
    assert_eq!(sim.run(), "urgent@7 middle@11");
    Ok(())
}

/// The job ends only once the urgent timer has preempted it, which the plan has to find.
#[test]
fn in_real_time_too_an_urgent_timer_is_found_behind_many_lax_ones() -> Outcome {
    let (runtime, (report, reports)) = (real(1), mpsc::channel());
    let start = runtime.now() + ms(500);
    (0..MANY).try_for_each(|_| runtime.spawn(time::sleep(start)).map(drop))?;
    runtime.spawn(async {})?.blocking()?;
    runtime.task("urgent").priority(9).spawn(async move {
        time::sleep(start + ms(5)).await;
        report.send(())
    })?;
    let job = async move { while reports.try_recv().is_err() {} };
    Ok(runtime.task("middle").priority(5).spawn(job)?.blocking()?)
}

#[test]
fn no_message_of_a_backlog_that_expires_together_is_delivered() -> Outcome {
    let (runtime, (handle, handled)) = (real(1), mpsc::channel());
    let thread = runtime.thread("t").capacity(usize::MAX).late(Late::Expire).prepare()?;
    let (port, due) = (thread.port(), runtime.now() + ms(300));
    port.send(None).deadline(due - ms(1)).try_now()?;
    (0..MANY).try_for_each(|it| port.send(Some(it)).deadline(due).try_now())?;
    let thread = thread.spawn_fn((handle, due), async |(handle, due), message, _| {
        match message {
            // Without a processor's attention, all their timers are due at its next decision.
            None => {
                let _hold = cool_jazz::preemption::hold();
                while time::now() <= *due {}
            }
            Some(number) => handle.send(number)?,
        }
        Ok(Flow::Continue)
    });
    drop(port);
    thread.join().blocking()?;
    assert_eq!(handled.try_iter().count(), 0);
    Ok(())
}

#[test]
fn a_runtime_with_many_threads_is_described_and_ended_in_pieces() -> Outcome {
    let _watchdog = watchdog();
    let runtime = Runtime::builder().processors(1).stats(true).build()?;
    let mut ports = Vec::new();
    for _ in 0..MANY / 2 {
        runtime.spawn(pending::<()>())?;
        ports.push(runtime.thread("t").spawn_fn((), async |(), (), _| Ok(Flow::Continue))?.port());
    }
    let accesses = measure(|| {
        assert_eq!(runtime.stats().threads.len(), MANY);
        runtime.shutdown(ms(50_000)).unwrap();
    });
    assert!(accesses.longest_hold < MANY as u64, "{accesses:?}");
    Ok(())
}

#[test]
fn a_call_is_forwarded_after_the_thread_that_began_it_has_gone() -> Outcome {
    let sim = sim();
    let last = sim.thread("last").spawn_fn((), async |(), reply: cool_jazz::Reply<u8>, _| {
        reply.send(7);
        Ok(Flow::Continue)
    })?;
    let first = sim.thread("first").spawn_fn(last.port(), async |last, reply, cx| {
        time::sleep(ms(5)).await;
        cx.forward(last, reply).await?;
        Ok(Flow::Continue)
    })?;
    let port = first.port();
    let mut call = Box::pin(async move { port.call(|reply| reply).await.ok() });
    let (hand_on, handed) = mpsc::channel();
    sim.spawn(async move {
        assert!(futures::poll!(&mut call).is_pending());
        hand_on.send(call).is_ok()
    })?;
    sim.run();
    assert_eq!(sim.block_on(handed.recv()?)?, Some(7));
    Ok(())
}

#[test]
fn an_id_stays_stale_after_its_page_has_been_given_back() -> Outcome {
    let sim = sim();
    let ids = || {
        (0..5_000).for_each(|_| drop(sim.spawn(time::sleep(ms(1)))));
        let ids = Vec::from_iter(sim.stats().threads.iter().map(|thread| thread.id));
        sim.run();
        ids
    };
    let all = std::collections::HashSet::<_>::from_iter([ids(), ids(), ids()].concat());
    assert_eq!(all.len(), 15_000);
    Ok(())
}
