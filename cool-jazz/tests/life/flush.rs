//! What a seek needs.

use std::panic::{AssertUnwindSafe, catch_unwind};

use cool_jazz::mailbox::Overflow;

use crate::stage::*;
use crate::support::*;

#[test]
fn a_flush_takes_queued_saved_unreleased_and_waiting_messages_but_no_barrier() -> Outcome {
    let sim = sim();
    let port = sim.logging(sim.thread("stage")).capacity(5).spawn(sim.stage(2))?.port();
    send_all(&port, &["save", "in-hand", "queued", "keep"]);
    sim.run_to(3);
    port.send("barrier").barrier().try_now()?;
    port.send("unreleased").release(at(50)).try_now()?;
    sim.spawn(sim.sender(&port, "waiting"))?;
    sim.spawn(sim.sender(&port, "keep-waiting"))?;
    sim.set_processors(2)?;
    sim.run_to(3);
    assert_eq!(port.flush(|order| !order.starts_with("keep")), 3);
    assert_eq!(sim.log.take(), "saved:Flushed queued:Flushed unreleased:Flushed");
    send_all(&port, &["new"]);
    assert_eq!(sim.run(), "waiting:Flushed in-hand@4 keep@6 barrier@8 new@10 keep-waiting@12");
    assert_eq!(port.dropped(), 4);
    Ok(())
}

#[test]
fn a_predicate_that_panics_loses_no_message() -> Outcome {
    let sim = sim();
    let port = sim.thread("stage").spawn(sim.stage(1))?.port();
    send_all(&port, &["a", "b"]);
    let flush = AssertUnwindSafe(|| port.flush(|_| std::panic::resume_unwind(Box::new(()))));
    assert!(catch_unwind(flush).is_err());
    assert_eq!(sim.run(), "a@1 b@2");
    Ok(())
}

#[test]
fn an_overtaking_message_passes_order_and_capacity_but_not_another() -> Outcome {
    for overflow in [Overflow::Wait, Overflow::Refuse, Overflow::DropOldest] {
        let sim = sim();
        let port = sim
            .thread("stage")
            .capacity(2)
            .overflow(overflow)
            .by_urgency()
            .spawn(sim.stage(1))?
            .port();
        port.send("lax").try_now()?;
        port.send("urgent").priority(9).try_now()?;
        port.send("seek").overtake().try_now()?;
        port.send("play").overtake().try_now()?;
        assert_eq!(sim.run(), "seek@1 play@2 urgent@3 lax@4", "{overflow:?}");
    }
    Ok(())
}

#[test]
fn a_message_that_is_passed_over_and_then_overtaken_is_delivered_once() -> Outcome {
    for overtaker in ["wanted", "other"] {
        let sim = sim();
        let thread = sim.thread("t").by_urgency();
        let thread = thread.spawn_fn(sim.log.clone(), async |log, order: Order, cx| {
            log.note(order);
            if order == "select" {
                cx.receive_if(|&it| it == "wanted").await.into_iter().for_each(|it| log.note(it));
            }
            Ok(cool_jazz::Flow::Continue)
        })?;
        let port = thread.port();
        send_all(&port, &["select", "passed"]);
        assert_eq!(sim.run_to(1), "select");
        port.send(overtaker).overtake().try_now()?;
        assert_eq!(sim.run_to(2), format!("{overtaker} passed"));
        send_all(&port, &["a", "b", "c"]);
        assert_eq!(sim.run_to(3), "a b c");
    }
    Ok(())
}

#[test]
fn the_hook_gets_what_overflows() -> Outcome {
    let sim = sim();
    let thread = sim.logging(sim.thread("stage")).capacity(1).overflow(Overflow::DropOldest);
    let port = thread.spawn(sim.stage(1))?.port();
    send_all(&port, &["a", "b"]);
    assert_eq!(sim.run(), "a:Overflow b@1");
    Ok(())
}

#[test]
fn the_hook_gets_a_message_whose_thread_ends_while_an_input_converts_it() -> Outcome {
    for is_reserved in [false, true] {
        let runtime = real(1);
        let (port, end) = runtime.logging(runtime.thread("stage")).spawn(runtime.stage(0))?.split();
        let end = std::sync::Mutex::new(Some(end));
        let convert = move |order| {
            let end = end.lock().unwrap().take().unwrap();
            end.control().terminate();
            assert!(end.blocking().is_err());
            order
        };
        let input = port.input(convert).open()?;
        match is_reserved {
            true => input.reserve().try_now()?.send("m")?,
            false => input.send("m").try_now()?,
        }
        assert!(runtime.log.take().contains("m:Ended"));
        assert_eq!(input.dropped(), 1);
    }
    Ok(())
}

#[test]
fn flushes_from_two_kernel_threads_and_deliveries_account_for_every_message() -> Outcome {
    let runtime = real(2);
    let thread = runtime.logging(runtime.thread("stage")).capacity(8).spawn(runtime.stage(0))?;
    let churn = |port: cool_jazz::Port<Order>| {
        for round in 0..2_000 {
            port.send("m").blocking().unwrap();
            if round % 5 == 0 {
                port.flush(|_| true);
            }
        }
    };
    std::thread::scope(|scope| {
        [thread.port(), thread.port()].map(|it| drop(scope.spawn(move || churn(it))))
    });
    thread.join().blocking()?;
    let log = runtime.log.clone();
    drop(runtime);
    assert_eq!(log.take().matches('m').count(), 4_000);
    Ok(())
}

#[test]
fn the_hook_of_one_flush_does_not_hold_up_another() -> Outcome {
    let sim = sim();
    let other = sim.logging(sim.thread("other")).spawn(sim.stage(0))?.port();
    send_all(&other, &["b"]);
    let thread = sim.thread("stage").on_undelivered(move |_, _| {
        std::thread::scope(|scope| drop(scope.spawn(|| other.flush(|_| true))));
    });
    let port = thread.spawn(sim.stage(0))?.port();
    send_all(&port, &["a"]);
    assert_eq!((port.flush(|_| true), sim.log.take().as_str()), (1, "b:Flushed"));
    Ok(())
}

/// A cost for each pair of messages would outlast the watchdog.
#[test]
fn a_long_save_queue_is_flushed_in_one_pass() -> Outcome {
    const SAVED: usize = 200_000;
    let sim = sim();
    let thread = sim.thread("hoard").capacity(usize::MAX);
    let thread = thread.spawn_fn(0, async |replayed, number: usize, cx| {
        if number == 0 {
            (1..=SAVED).for_each(|number| cx.save("later", number));
            assert_eq!(cx.port().unwrap().flush(|&number| number != 7), SAVED - 1);
            *replayed = cx.replay("later");
        }
        Ok(cool_jazz::Flow::Continue)
    })?;
    thread.port().send(0).try_now()?;
    sim.run();
    assert_eq!(sim.block_on(thread.join())??, 1);
    Ok(())
}

/// The predicate stands for another kernel thread that comes at the same moment.
fn during_a_selective_receive(meddle: fn(&cool_jazz::Port<Order>)) -> cool_jazz::Result<String> {
    let sim = sim();
    let thread = sim.logging(sim.thread("stage")).capacity(2).overflow(Overflow::DropOldest);
    let thread =
        thread.spawn_fn((sim.log.clone(), Some(meddle)), async |(log, meddle), order, cx| {
            log.note(order);
            if let (Some(meddle), Some(port)) = (meddle.take(), cx.port()) {
                send_all(&port, &["examined", "wanted"]);
                let wanted = cx.receive_if(|&order| {
                    (order == "examined").then(|| meddle(&port));
                    order == "wanted"
                });
                log.note(wanted.await?);
            }
            Ok(cool_jazz::Flow::Continue)
        })?;
    send_all(&thread.port(), &["start"]);
    Ok(format!("{} {}", sim.run(), thread.port().dropped()))
}

#[test]
fn a_message_that_a_selective_receive_is_looking_at_does_not_escape() -> Outcome {
    let log = during_a_selective_receive(|port| _ = port.flush(|&order| order == "examined"))?;
    assert_eq!(log, "start examined:Flushed wanted 1");
    let log = during_a_selective_receive(|port| _ = port.flush(|_| false))?;
    assert_eq!(log, "start wanted examined 0");
    let log = during_a_selective_receive(|port| send_all(port, &["last"]))?;
    assert_eq!(log, "start examined:Overflow wanted last 1");
    Ok(())
}

#[test]
fn a_barrier_that_waits_for_room_survives_a_flush() -> Outcome {
    let sim = sim();
    let port = sim.logging(sim.thread("stage")).capacity(1).spawn(sim.stage(2))?.port();
    send_all(&port, &["in-hand"]);
    sim.run_to(1);
    send_all(&port, &["queued"]);
    let to = port.clone();
    sim.task("sender").priority(1).spawn(async move { to.send("barrier").barrier().await })?;
    sim.run_to(1);
    assert_eq!(port.flush(|_| true), 1);
    assert_eq!(sim.run(), "queued:Flushed in-hand@2 barrier@4");
    Ok(())
}

#[test]
fn a_predicate_holds_up_neither_the_flush_nor_the_receiver_of_another_mailbox() -> Outcome {
    let runtime = real(1);
    let (slow, other) = (runtime.thread("slow").prepare()?, runtime.thread("other").prepare()?);
    send_all(&slow.port(), &["a"]);
    send_all(&other.port(), &["b", "keep"]);
    let (other, stage) = (std::sync::Mutex::new(Some(other)), runtime.stage(0));
    let stage = std::sync::Mutex::new(Some(stage));
    let removed = slow.port().flush(move |_| {
        let (other, stage) = (other.lock().unwrap().take(), stage.lock().unwrap().take());
        let meanwhile = std::thread::spawn(|| {
            let other = other.unwrap();
            assert_eq!(other.port().flush(|&order| order == "b"), 1);
            other.spawn(stage.unwrap()).join().blocking().is_ok()
        });
        meanwhile.join().unwrap()
    });
    assert_eq!(removed, 1);
    assert!(runtime.log.take().starts_with("keep"));
    Ok(())
}

#[test]
fn two_predicates_may_flush_each_others_mailbox() -> Outcome {
    let runtime = real(1);
    let threads = [runtime.thread("a").prepare()?, runtime.thread("b").prepare()?];
    let both_test = std::sync::Arc::new(std::sync::Barrier::new(2));
    threads.iter().for_each(|thread| send_all(&thread.port(), &["first", "second"]));
    std::thread::scope(|scope| {
        for index in 0..2 {
            let (own, other) = (threads[index].port(), threads[1 - index].port());
            let both_test = both_test.clone();
            scope.spawn(move || {
                own.flush(move |&order| {
                    if order == "first" {
                        both_test.wait();
                        other.flush(|&order| order == "second");
                    }
                    order == "first"
                })
            });
        }
    });
    assert_eq!(threads.map(|thread| thread.port().dropped()), [2, 2]);
    Ok(())
}

#[test]
fn a_flush_from_a_predicate_covers_the_messages_that_are_being_tested() -> Outcome {
    let sim = sim();
    let port = sim.thread("stage").spawn(sim.stage(1))?.port();
    send_all(&port, &["a", "b", "c"]);
    let again = port.downgrade();
    port.flush(move |&order| {
        (order == "a").then(|| again.upgrade().map(|port| port.flush(|&order| order == "b")));
        order == "a"
    });
    assert_eq!(port.dropped(), 2);
    assert_eq!(sim.run(), "c@1");
    Ok(())
}
