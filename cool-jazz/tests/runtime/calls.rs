//! Calls, replies and forwarding.

use cool_jazz::mailbox::Overflow;
use cool_jazz::port::CallError;
use cool_jazz::time::{self, timeout};
use cool_jazz::{Flow, Handle, Port, Reply, Result};
use futures::StreamExt;
use futures::stream::FuturesUnordered;

use crate::support::*;

type Request = (u64, Reply<u64>);

/// Sleeps for as many milliseconds as it is asked to double.
fn doubler(runtime: &Handle) -> Result<Port<Request>> {
    let thread = runtime.thread("doubler").capacity(1);
    let thread = thread.spawn_fn((), async |_, (number, reply): Request, _| {
        time::sleep(ms(number)).await;
        reply.send(2 * number);
        Ok(Flow::Continue)
    })?;
    Ok(thread.port())
}

#[test]
fn a_call_is_answered_from_a_task_a_kernel_thread_and_another_runtime() -> Outcome {
    let (runtime, other) = (real(1), real(1));
    let port = doubler(&runtime)?;
    assert_eq!(port.call(|reply| (1, reply)).blocking()?, 2);
    for home in [&runtime, &other] {
        let port = port.clone();
        let call = home.spawn(async move { port.call(|reply| (2, reply)).await })?;
        assert_eq!(call.blocking()??, 4);
    }
    Ok(())
}

#[test]
fn calls_made_together_wait_for_room_and_are_each_answered() -> Outcome {
    let sim = sim();
    let (port, log) = (doubler(&sim)?, sim.log.clone());
    sim.spawn(async move {
        let mut calls: FuturesUnordered<_> = (1..=4).map(|n| port.call(|r| (n, r))).collect();
        while let Some(answer) = calls.next().await {
            log.stamp(answer.unwrap());
        }
    })?;
    assert_eq!(sim.run(), "2@1 4@3 6@6 8@10");
    Ok(())
}

#[test]
fn a_reply_needs_no_room_in_the_callers_mailbox() -> Outcome {
    let sim = sim();
    let caller = sim.thread("caller").capacity(1);
    let caller =
        caller.spawn_fn((doubler(&sim)?, sim.log.clone()), async |(port, log), n, _| {
            log.stamp(port.call(|reply| (n, reply)).await?);
            Ok(Flow::Continue)
        })?;
    caller.port().send(5).try_now()?;
    sim.run_to(1);
    caller.port().send(1).try_now()?;
    assert_eq!(sim.run(), "10@5 2@6");
    Ok(())
}

#[test]
fn a_call_to_a_closed_port_gives_the_request_back() -> Outcome {
    let sim = sim();
    let port = doubler(&sim)?;
    port.close();
    let Err(CallError::Unsent(error)) = sim.block_on(port.call(|reply| (3, reply)))? else {
        panic!("the call was sent");
    };
    assert!(error.is_closed());
    assert_eq!(error.into_message().0, 3);
    Ok(())
}

#[test]
fn a_call_fails_however_its_reply_is_lost() -> Outcome {
    let sim = sim();
    let is_unanswered = |port: Port<Reply<()>>| {
        let call = sim.spawn(async move { port.call(|reply| reply).await }).unwrap();
        matches!(sim.block_on(call), Ok(Ok(Err(CallError::Unanswered))))
    };
    let ignores = sim.thread("ignores").spawn_fn((), async |_, _, _| Ok(Flow::Continue))?;
    assert!(is_unanswered(ignores.port()));

    let panics = sim.thread("panics").spawn_fn((), async |_, _reply, _| panic!("mid-call"))?;
    assert!(is_unanswered(panics.port()));

    let sheds = sim.thread("sheds").capacity(1).overflow(Overflow::DropOldest).prepare()?;
    let port = sheds.port();
    let _only_room = port.reserve().try_now()?;
    assert!(is_unanswered(sheds.port()));
    Ok(())
}

#[test]
fn the_answer_to_an_abandoned_call_does_not_reach_the_next() -> Outcome {
    let sim = sim();
    let port = doubler(&sim)?;
    let answer = sim.spawn(async move {
        assert!(timeout(ms(1), port.call(|reply| (5, reply))).await.is_err());
        port.call(|reply| (1, reply)).await
    })?;
    assert_eq!((sim.block_on(answer)???, sim.now()), (2, at(6)));
    Ok(())
}

#[test]
fn a_forwarded_call_is_answered_by_the_last_thread() -> Outcome {
    let sim = sim();
    let router =
        sim.thread("router").spawn_fn(doubler(&sim)?, async |next, call: Request, cx| {
            cx.forward(next, call).await?;
            Ok(Flow::Continue)
        })?;
    assert_eq!(sim.block_on(router.port().call(|reply| (4, reply)))??, 8);
    Ok(())
}

#[test]
fn forwarding_keeps_the_cost_and_ends_the_forwarders_urgency() -> Outcome {
    let sim = sim();
    let state = (sim.thread("sink").spawn(Inspector(sim.log.clone()))?.port(), sim.log.clone());
    let router = sim.thread("router").spawn_fn(state, async |(sink, log), name, cx| {
        cx.forward(sink, name).await?;
        log.stamp(describe("router", &cx.constraint()));
        Ok(Flow::Continue)
    })?;
    router.port().send("a").release(at(1)).deadline(at(9)).priority(2).cost(ms(3)).try_now()?;
    sim.run_to(0);
    sim.task("medium").priority(1).spawn(sim.job("medium", 5))?;
    assert_eq!(sim.run(), "a(d9,p2,c3)@1 medium@5 router()@5");
    Ok(())
}

#[test]
fn a_forwarded_barrier_is_still_one() -> Outcome {
    let sim = sim();
    let sink = sim.thread("sink").by_urgency().prepare()?;
    let router = sim.thread("router").spawn_fn(sink.port(), async |sink, name, cx| {
        cx.forward(sink, name).await?;
        Ok(Flow::Continue)
    })?;
    router.port().send("format").barrier().try_now()?;
    router.port().send("urgent").priority(1).try_now()?;
    sim.run();
    sink.spawn(Inspector(sim.log.clone()));
    assert_eq!(sim.run(), "format()@0 urgent(p1)@0");
    Ok(())
}

#[test]
fn a_reply_that_was_taken_outlives_what_is_left_of_it() -> Outcome {
    let sim = sim();
    let thread = sim.thread("taker").spawn_fn((), async |_, (number, reply): Request, _| {
        let taken = reply.take();
        reply.take().send(0);
        drop(reply);
        time::sleep(ms(1)).await;
        taken.send(number);
        Ok(Flow::Continue)
    })?;
    assert_eq!(sim.block_on(thread.port().call(|reply| (7, reply)))??, 7);
    Ok(())
}

#[test]
fn a_reply_made_of_a_function_tells_it_the_answer_or_that_there_is_none() {
    let (sender, answers) = std::sync::mpsc::channel();
    let reply =
        |sender: std::sync::mpsc::Sender<_>| Reply::from_fn(move |it| sender.send(it).unwrap());
    reply(sender.clone()).send(1);
    drop(reply(sender));
    assert_eq!(Vec::from_iter(answers), [Some(1), None]);
}
