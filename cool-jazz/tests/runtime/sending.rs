//! The kinds of send, from handlers, other runtimes and kernel threads.

use std::time::Duration;

use cool_jazz::time::{self, timeout};
use cool_jazz::{Flow, Port};
use futures::FutureExt;

use crate::support::*;

#[test]
fn a_stalled_thread_holds_up_its_producer_at_its_capacity() -> Outcome {
    let sim = sim();
    let stalled = sim.thread::<u32>("stalled").capacity(8).prepare()?;
    let (port, log) = (stalled.port(), sim.log.clone());
    sim.spawn(async move {
        for number in 1.. {
            port.send(number).await.unwrap();
            log.note(number);
        }
    })?;
    assert_eq!(sim.run_to(1000), "1 2 3 4 5 6 7 8");

    let error = stalled.port().send(99).try_now().unwrap_err();
    assert!(error.is_full() && !error.is_closed() && !error.is_not_admitted());
    assert_eq!(error.into_message(), 99);
    Ok(())
}

#[test]
fn a_mailbox_is_bounded_by_default_and_unbounded_on_request() -> Outcome {
    let sim = sim();
    let accepted = |port: Port<u32>| (0..1000).filter(|&n| port.send(n).try_now().is_ok()).count();
    let bounded = sim.thread("bounded").prepare()?;
    let unbounded = sim.thread("unbounded").capacity(usize::MAX).prepare()?;
    assert_eq!((accepted(bounded.port()), accepted(unbounded.port())), (64, 1000));
    Ok(())
}

#[test]
fn closing_gives_new_and_waiting_messages_back() -> Outcome {
    let sim = sim();
    let port = sim.worker(sim.thread("t").capacity(1), 10);
    port.send("a").try_now()?;
    sim.run_to(1);
    port.send("b").try_now()?;
    sim.task("c").priority(1).spawn(sim.sender(&port, "c"))?;
    sim.run_to(1);
    port.close();
    assert_eq!(port.send("d").try_now().unwrap_err().into_message(), "d");
    assert!(port.reserve().try_now().unwrap_err().is_closed());
    assert_eq!(sim.run(), "c: the port is closed@1 a@10 b@20");
    Ok(())
}

#[test]
fn an_urgent_sender_gets_room_before_lax_ones_that_have_waited_longer() -> Outcome {
    let sim = sim();
    let port = sim.worker(sim.thread("t").capacity(1).priority(-1), 1);
    port.send("queued").try_now()?;
    for name in ["lax1", "lax2", "lax3"] {
        sim.spawn(sim.sender(&port, name))?;
    }
    let urgent = sim.sender(&port, "urgent");
    sim.task("urgent").deadline(at(9)).spawn(time::sleep(ms(1) / 2).then(|()| urgent))?;
    assert_eq!(sim.run(), "queued@1 urgent@2 lax1@3 lax2@4 lax3@5");
    assert_eq!(port.dropped(), 0);
    Ok(())
}

#[test]
fn room_promised_to_a_sender_too_lax_to_run_goes_to_an_urgent_one() -> Outcome {
    let sim = sim();
    let thread = sim.thread("t").capacity(1).priority(5).prepare()?;
    let port = thread.port();
    port.send("queued").try_now()?;
    sim.spawn(sim.sender(&port, "lax"))?;
    sim.run();
    sim.task("hog").priority(1).spawn(sim.job("hog", 10))?;
    thread.spawn(Inspector(sim.log.clone()));
    assert_eq!(sim.run_to(2), "queued()@0");
    port.send("urgent").priority(9).try_now()?;
    assert_eq!(sim.run(), "urgent(p9)@2 hog@10 lax()@10");
    Ok(())
}

#[test]
fn room_that_a_cancelled_sender_was_called_to_goes_to_the_next() -> Outcome {
    let sim = sim();
    let port = sim.worker(sim.thread("t").capacity(1), 0);
    let permit = port.reserve().try_now()?;
    let mut first = port.send("first");
    assert!((&mut first).now_or_never().is_none());
    sim.spawn(sim.sender(&port, "second"))?;
    sim.run();
    drop(permit);
    assert_eq!(sim.run(), "");
    drop(first);
    assert_eq!(sim.run(), "second@0");
    Ok(())
}

#[test]
fn a_send_that_races_a_timeout_is_delivered_exactly_when_it_says_so() -> Outcome {
    // Room comes at 5. The receiver outranks the sender, which so delivers at 15 and resumes at 25.
    for (patience, is_sent) in [(0, false), (4, false), (5, true), (20, true), (30, true)] {
        let sim = sim();
        let receiver = sim.thread("t").capacity(1).priority(1);
        let receiver = receiver.spawn_fn(sim.log.clone(), async |log, name: &'static str, _| {
            match name {
                "first" => time::sleep(ms(5)).await,
                _ => time::work(ms(10)).await,
            }
            log.stamp(name);
            Ok(Flow::Continue)
        })?;
        let port = receiver.port();
        let sender = sim.spawn(async move {
            port.send("first").await.unwrap();
            port.send("second").await.unwrap();
            timeout(ms(patience), port.send("racer")).await.is_ok()
        })?;
        let expected = if is_sent { "first@5 second@15 racer@25" } else { "first@5 second@15" };
        assert_eq!(sim.run(), expected, "with a timeout of {patience} ms");
        assert_eq!(sim.block_on(sender)??, is_sent, "with a timeout of {patience} ms");
    }
    Ok(())
}

#[test]
fn a_timeout_that_is_already_over_reports_a_send_that_only_gave_way() -> Outcome {
    let sim = sim();
    let port = sim.worker(sim.thread("t").priority(1), 3);
    let sent = sim.spawn(async move { timeout(Duration::ZERO, port.send("a")).await.is_ok() })?;
    assert!(sim.block_on(sent)??);
    assert_eq!(sim.run(), "a@3");
    Ok(())
}

#[test]
fn a_reservation_that_times_out_leaves_the_value_with_the_sender() -> Outcome {
    let sim = sim();
    let port = sim.worker(sim.thread("t").capacity(1), 0);
    port.send("delayed").release(at(5)).try_now()?;
    sim.block_on(async {
        let value = "kept";
        assert!(timeout(ms(3), port.reserve()).await.is_err());
        timeout(ms(3), port.reserve()).await.unwrap().unwrap().send(value)
    })??;
    assert_eq!(sim.run(), "delayed@5 kept@5");
    Ok(())
}

#[test]
fn a_permit_holds_room_and_carries_its_options() -> Outcome {
    let sim = sim();
    let port = sim.thread("t").capacity(2).spawn(Inspector(sim.log.clone()))?.port();
    let used = port.reserve().deadline(at(7)).label("x").try_now()?;
    let unused = port.reserve().try_now()?;
    assert!(port.send("a").try_now().unwrap_err().is_full());
    drop(unused);
    port.send("b").try_now()?;
    used.send("c")?;
    assert_eq!(sim.run(), "b()@0 c(d7,'x')@0");

    let too_late = port.reserve().try_now()?;
    port.close();
    assert_eq!(too_late.send("d").unwrap_err().into_message(), "d");
    assert_eq!((sim.run().as_str(), port.dropped()), ("", 0));
    Ok(())
}

#[test]
fn kernel_threads_block_for_room_and_keep_their_order() -> Outcome {
    let runtime = real(2);
    let thread = runtime.thread("t").capacity(1);
    let thread = thread.spawn_fn([0; 3], async |next, (sender, number): (usize, u32), _| {
        assert_eq!(next[sender], number);
        next[sender] += 1;
        Ok(Flow::Continue)
    })?;
    std::thread::scope(|scope| {
        for sender in 0..3 {
            let port = thread.port();
            scope.spawn(move || {
                for number in 0..200 {
                    match number % 2 {
                        0 => port.send((sender, number)).blocking().unwrap(),
                        _ => port.reserve().blocking().unwrap().send((sender, number)).unwrap(),
                    }
                }
            });
        }
    });
    assert_eq!(thread.join().blocking()?, [200; 3]);
    Ok(())
}

#[test]
fn ports_work_under_another_executor() -> Outcome {
    let runtime = real(1);
    let sum = runtime.thread("sum").capacity(1).spawn_fn(0, async |sum, number: u32, _| {
        *sum += number;
        Ok(Flow::Continue)
    })?;
    futures::executor::block_on(async {
        for number in 1..=100 {
            sum.port().send(number).await?;
        }
        assert_eq!(sum.join().await?, 5050);
        Ok(())
    })
}

#[test]
fn a_message_takes_its_constraint_to_another_runtime() -> Outcome {
    let (here, there) = (real(1), real(1));
    let sink =
        there.thread("sink").capacity(1).spawn_fn(Vec::new(), async |seen, n: i32, cx| {
            seen.push((n, cx.constraint().priority(), cx.constraint().deadline()));
            Ok(Flow::Continue)
        })?;
    let relay = here.thread("relay").spawn_fn(sink.port(), async |sink, n: i32, cx| {
        match n % 2 {
            0 => sink.send(n).await?,
            _ => cx.forward(sink, n).await?,
        }
        Ok(Flow::Continue)
    })?;
    let due = here.now() + ms(50);
    (0..50).try_for_each(|n| relay.port().send(n).priority(n).deadline(due).blocking())?;
    drop(relay.join().blocking()?);
    let expected: Vec<_> = (0..50).map(|n| (n, Some(n), Some(due))).collect();
    assert_eq!(sink.join().blocking()?, expected);
    Ok(())
}

#[test]
fn a_blocking_join_inside_a_task_passes_the_only_processor_on() -> Outcome {
    let runtime = real(1);
    let task = runtime.spawn(async { cool_jazz::spawn(async { 7 }).unwrap().blocking() })?;
    assert_eq!(task.blocking()??, 7);
    Ok(())
}

#[test]
fn a_sink_that_is_dropped_delivers_the_message_that_it_holds() -> Outcome {
    use futures::SinkExt;

    let sim = sim();
    let thread = sim.thread("stage").capacity(1).prepare()?;
    let mut sink = thread.port().into_sink();
    sim.block_on(async { sink.feed("queued").await.and(sink.feed("held").await) })??;
    drop(sink);
    thread.spawn(Inspector(sim.log.clone()));
    assert_eq!(sim.run(), "queued()@0 held()@0");
    Ok(())
}
