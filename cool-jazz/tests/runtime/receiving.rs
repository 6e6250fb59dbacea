//! Receiving inside a handler, save queues and their replay.

use cool_jazz::mailbox::Overflow;
use cool_jazz::thread::ThreadBuilder;
use cool_jazz::time::{self, timeout};
use cool_jazz::{Flow, Port, Result};

use crate::support::*;

type Name = &'static str;

/// On `wait`, waits for `ready`. It stamps whatever it gets, with its constraint.
fn selective(thread: ThreadBuilder<Name>, log: &Log) -> Result<Port<Name>> {
    let thread = thread.spawn_fn(log.clone(), async |log, name, cx| {
        let got = match name {
            "wait" => cx.receive_if(|name| *name == "ready").await,
            _ => Ok(name),
        };
        log.stamp(got.map_or_else(|e| format!("{e:?}"), |name| describe(name, &cx.constraint())));
        Ok(Flow::Continue)
    })?;
    Ok(thread.port())
}

/// Saves everything until `ready`, and then replays it.
fn saving(thread: ThreadBuilder<Name>, log: &Log) -> Result<Port<Name>> {
    let thread = thread.spawn_fn((log.clone(), false), async |(log, is_ready), name, cx| {
        if name == "ready" {
            *is_ready = true;
            log.stamp(format!("ready:{}", cx.replay("early")));
        } else if *is_ready {
            log.stamp(describe(name, &cx.constraint()));
        } else {
            cx.save("early", name);
        }
        Ok(Flow::Continue)
    })?;
    Ok(thread.port())
}

fn send_work(port: &Port<Name>) -> Outcome {
    for (name, deadline) in [("w1", 30), ("w2", 10), ("w3", 20)] {
        port.send(name).deadline(at(deadline)).try_now()?;
    }
    Ok(())
}

#[test]
fn messages_that_are_passed_over_keep_their_order_and_deadlines() -> Outcome {
    let sim = sim();
    let port = selective(sim.thread("t"), &sim.log)?;
    port.send("wait").try_now()?;
    send_work(&port)?;
    // The clock could not move if the thread spun.
    port.send("ready").release(at(5)).try_now()?;
    assert_eq!(sim.run(), "ready(r5)@5 w1(d30)@5 w2(d10)@5 w3(d20)@5");
    Ok(())
}

#[test]
fn saved_messages_are_replayed_first_in_order_and_with_their_deadlines() -> Outcome {
    let sim = sim();
    let port = saving(sim.thread("t"), &sim.log)?;
    send_work(&port)?;
    assert_eq!(sim.run_to(5), "");
    port.send("ready").try_now()?;
    port.send("w4").try_now()?;
    assert_eq!(sim.run(), "ready:3@5 w1(d30)@5 w2(d10)@5 w3(d20)@5 w4()@5");
    Ok(())
}

#[test]
fn a_mailbox_by_urgency_sorts_what_was_passed_over_or_replayed() -> Outcome {
    let sim = sim();
    let ports = [
        (selective(sim.thread("t").by_urgency(), &sim.log)?, "ready()@0"),
        (saving(sim.thread("t").by_urgency(), &sim.log)?, "ready:3@0"),
    ];
    ports[0].0.send("wait").priority(1).try_now()?;
    for (port, ready) in ports {
        send_work(&port)?;
        sim.run();
        port.send("ready").try_now()?;
        assert_eq!(sim.run(), format!("{ready} w2(d10)@0 w3(d20)@0 w1(d30)@0"));
    }
    Ok(())
}

#[test]
fn a_predicate_sees_each_message_once_and_may_use_the_runtime() -> Outcome {
    let sim = sim();
    let witness = sim.worker(sim.thread("witness"), 0);
    let thread = sim.thread("t").spawn_fn(witness, async |witness, _: Name, cx| {
        cx.receive_if(|&name| witness.send(name).try_now().is_err()).await?;
        Ok(Flow::Continue)
    })?;
    for (name, release) in [("first", 0), ("a", 0), ("b", 1), ("c", 2)] {
        thread.port().send(name).release(at(release)).try_now()?;
    }
    assert_eq!(sim.run(), "a@0 b@1 c@2");
    Ok(())
}

#[test]
fn a_selective_receive_does_not_cross_a_barrier() -> Outcome {
    for configure in [|thread| thread, ThreadBuilder::by_urgency] {
        for (names, expected) in [
            (&["|format", "ready"][..], "Barrier@0 format()@0 ready()@0"),
            (&["a", "|ready"], "Barrier@0 a()@0 ready()@0"),
            (&["|ready", "a"], "ready()@0 a()@0"),
        ] {
            let sim = sim();
            let port = selective(configure(sim.thread("t")), &sim.log)?;
            port.send("wait").try_now()?;
            for name in names {
                let barrier = name.strip_prefix('|').map(|name| port.send(name).barrier());
                barrier.unwrap_or(port.send(name)).try_now()?;
            }
            assert_eq!(sim.run(), expected);
        }
    }
    Ok(())
}

#[test]
fn a_selective_receive_ends_when_the_mailbox_closes() -> Outcome {
    let sim = sim();
    let port = selective(sim.thread("t"), &sim.log)?;
    port.send("wait").try_now()?;
    port.send("a").try_now()?;
    assert_eq!(sim.run_to(3), "");
    drop(port);
    assert_eq!(sim.run(), "Closed@3 a()@3");
    Ok(())
}

#[test]
fn a_message_that_was_passed_over_can_still_be_dropped() -> Outcome {
    let sim = sim();
    let port = selective(sim.thread("t").capacity(2).overflow(Overflow::DropOldest), &sim.log)?;
    for name in ["wait", "a", "b", "c", "ready"] {
        port.send(name).try_now()?;
        sim.run_until(ms(1))?;
    }
    assert_eq!((sim.run().as_str(), port.dropped()), ("ready()@4 c()@4", 2));
    Ok(())
}

#[test]
fn a_receive_that_times_out_loses_nothing() -> Outcome {
    let sim = sim();
    let thread = sim.thread("t").spawn_fn(sim.log.clone(), async |log, name: Name, cx| {
        log.stamp(name);
        if name == "first" {
            assert!(timeout(ms(1), cx.receive()).await.is_err());
            assert!(timeout(ms(3), cx.receive_if(|_| false)).await.is_err());
        }
        Ok(Flow::Continue)
    })?;
    for (name, release) in [("first", 0), ("a", 2), ("b", 3)] {
        thread.port().send(name).release(at(release)).try_now()?;
    }
    assert_eq!(sim.run(), "first@0 a@4 b@4");
    Ok(())
}

#[test]
fn a_message_lost_to_a_panicking_predicate_is_counted() -> Outcome {
    let sim = sim();
    let thread = sim.thread("t").spawn_fn((), async |_, _: Name, cx| {
        cx.receive_if(|_| panic!("in a predicate")).await?;
        Ok(Flow::Continue)
    })?;
    let (port, join) = thread.split();
    send_work(&port)?;
    assert!(sim.block_on(join)?.unwrap_err().is_panic());
    assert_eq!(port.dropped(), 2);
    Ok(())
}

#[test]
fn receiving_or_saving_ends_the_urgency_of_the_message_in_hand() -> Outcome {
    for order in ["receive", "save"] {
        let sim = sim();
        let thread = sim.thread("t").spawn_fn(sim.log.clone(), async |log, order: Name, cx| {
            time::work(ms(1)).await;
            match order {
                "receive" => drop(cx.receive().await),
                "save" => cx.save("aside", order),
                _ => return Ok(Flow::Continue),
            }
            time::work(ms(1)).await;
            log.stamp(describe("rest", &cx.constraint()));
            Ok(Flow::Continue)
        })?;
        thread.port().send(order).priority(2).try_now()?;
        thread.port().send("next").try_now()?;
        sim.task("medium").priority(1).spawn(sim.job("medium", 5))?;
        assert_eq!(sim.run(), "medium@6 rest()@7", "after a {order}");
    }
    Ok(())
}

#[test]
fn saved_messages_keep_their_room_are_never_evicted_and_are_counted_at_the_end() -> Outcome {
    let sim = sim();
    let waits = saving(sim.thread("waits").capacity(3), &sim.log)?;
    let drops = saving(sim.thread("drops").capacity(3).overflow(Overflow::DropOldest), &sim.log)?;
    send_work(&waits)?;
    send_work(&drops)?;
    sim.run();
    assert!(waits.send("ready").try_now().unwrap_err().is_full());
    drops.send("ready").try_now()?;
    assert_eq!((sim.run().as_str(), drops.dropped()), ("", 1));
    waits.close();
    assert_eq!((sim.run().as_str(), waits.dropped()), ("", 3));
    Ok(())
}

#[test]
fn save_queues_are_separate() -> Outcome {
    let sim = sim();
    let thread = sim.thread("t").spawn_fn(Vec::new(), async |seen, first: u32, cx| {
        cx.save("odd", first);
        for _ in 0..3 {
            let number = cx.receive().await.unwrap();
            cx.save(if number % 2 == 0 { "even" } else { "odd" }, number);
        }
        assert_eq!(["odd", "even", "odd", "other"].map(|queue| cx.replay(queue)), [2, 2, 0, 0]);
        while let Some(number) = cx.receive().await {
            seen.push(number);
        }
        Ok(Flow::Continue)
    })?;
    (1..=5).try_for_each(|number| thread.port().send(number).try_now())?;
    assert_eq!(sim.block_on(thread.join())??, [2, 4, 1, 3, 5]);
    Ok(())
}
