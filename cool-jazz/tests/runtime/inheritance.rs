//! What a message takes over from the one in its sender's hand.

use cool_jazz::time::Time;
use cool_jazz::{Flow, Port};

use crate::support::*;

/// Sends a message with every field set.
fn send_in_full(port: &Port<&'static str>) -> Outcome {
    let send = port.send("in").deadline(at(9)).priority(2).release(at(1)).cost(ms(3));
    Ok(send.label("x").custom(7u8).try_now()?)
}

#[test]
fn all_but_cost_and_release_is_inherited_and_an_option_replaces_only_its_own_field() -> Outcome {
    let sim = sim();
    let sink = sim.thread("sink").spawn(Inspector(sim.log.clone()))?.port();
    let relay = sim.thread("relay").spawn_fn(sink, async |sink, _, cx| {
        assert_eq!(describe("in", &cx.constraint()), "in(d9,p2,r1,c3,'x',#7)");
        sink.send("plain").await?;
        sink.send("try").try_now()?;
        sink.reserve().await?.send("permit")?;
        sink.input(|name| name).open()?.send("input").await?;
        sink.send("deadline").deadline(ms(4)).await?;
        sink.send("never").deadline(Time::NEVER).await?;
        sink.send("priority").priority(0).await?;
        sink.send("label").label("y").await?;
        sink.send("custom").custom(8u8).await?;
        Ok(Flow::Continue)
    })?;
    send_in_full(&relay.port())?;
    assert_eq!(
        sim.run(),
        "plain(d9,p2,'x',#7)@1 try(d9,p2,'x',#7)@1 permit(d9,p2,'x',#7)@1 input(d9,p2,'x',#7)@1 \
         deadline(d5,p2,'x',#7)@1 never(p2,'x',#7)@1 priority(d9,p0,'x',#7)@1 \
         label(d9,p2,'y',#7)@1 custom(d9,p2,'x',#8)@1"
    );
    Ok(())
}

#[test]
fn sends_to_oneself_spawns_and_ticks_inherit_nothing() -> Outcome {
    let sim = sim();
    let state = (sim.thread("sink").spawn(Inspector(sim.log.clone()))?.port(), sim.log.clone());
    let thread = sim.thread("t").spawn_fn(state, async |(sink, log), name, cx| {
        if name == "in" {
            cx.port().unwrap().send("self").await?;
            sink.every(ms(5), |_| "tick").start()?;
            let sink = sink.clone();
            cool_jazz::spawn(async move { sink.send("spawned").await })?.await??;
        } else {
            log.stamp(describe(name, &cx.constraint()));
        }
        Ok(Flow::Continue)
    })?;
    send_in_full(&thread.port())?;
    assert_eq!(sim.run_to(6), "self()@1 spawned()@1 tick(d11,r6)@6");
    Ok(())
}

#[test]
fn neither_a_profile_nor_lent_urgency_is_inherited() -> Outcome {
    let sim = sim();
    let sink = sim.thread("sink").spawn(Inspector(sim.log.clone()))?.port();
    let relay = sim.thread("relay").priority(3).spawn_fn(sink, async |sink, name, _| {
        Ok(sink.send(name).await.map(|()| Flow::Continue)?)
    })?;
    relay.port().send("lax").try_now()?;
    relay.port().send("urgent").priority(5).deadline(at(1)).try_now()?;
    assert_eq!(sim.run(), "lax()@0 urgent(d1,p5)@0");
    Ok(())
}

#[test]
fn a_tasks_sends_inherit_its_constraint() -> Outcome {
    let sim = sim();
    let sink = sim.thread("sink").spawn(Inspector(sim.log.clone()))?.port();
    let task = sim.task("t").deadline(at(9)).priority(2).cost(ms(1)).label("x").custom(7u8);
    task.spawn(sim.sender(&sink, "a"))?;
    assert_eq!(sim.run(), "a(d9,p2,'x',#7)@0");
    Ok(())
}

#[test]
fn an_old_deadline_stops_circling_after_64_hops() -> Outcome {
    let sim = sim();
    let threads = [sim.thread::<u32>("a").prepare()?, sim.thread("b").prepare()?];
    let peers = [threads[1].port(), threads[0].port()];
    threads[0].port().send(0).deadline(at(9)).label("x").custom(7u8).try_now()?;
    for (thread, peer) in threads.into_iter().zip(peers) {
        thread.spawn_fn((peer, sim.log.clone()), async |(peer, log), hop, cx| {
            if matches!(hop, 64 | 65 | 74 | 75) {
                log.note(describe(&hop.to_string(), &cx.constraint()));
            }
            match hop {
                9 => peer.send(10).priority(1).await?,
                75 => {}
                _ => peer.send(hop + 1).await?,
            }
            Ok(Flow::Continue)
        });
    }
    assert_eq!(sim.run(), "64(d9,p1,'x',#7) 65(p1) 74(p1) 75()");
    Ok(())
}

#[test]
fn a_thread_that_ignores_constraints_runs_at_its_own_priority() -> Outcome {
    let sim = sim();
    let logger = sim.thread("logger").ignore_constraints().spawn(Inspector(sim.log.clone()))?;
    sim.task("medium").priority(1).spawn(sim.job("medium", 5))?;
    send_in_full(&logger.port())?;
    assert_eq!(sim.run(), "medium@5 in(r1,c3,'x')@5");
    Ok(())
}

#[test]
fn a_deadline_takes_a_message_down_a_pipeline_ahead_of_lax_work() -> Outcome {
    let sim = sim();
    let mut port = sim.worker(sim.thread("last"), 1);
    for name in ["second", "first"] {
        let stage = sim.thread(name).spawn_fn(port, async |next, frame: &'static str, _| {
            cool_jazz::time::work(ms(1)).await;
            next.send(frame).await?;
            Ok(Flow::Continue)
        })?;
        port = stage.port();
    }
    sim.task("lax").deadline(at(50)).spawn(sim.job("lax", 4))?;
    port.send("a").deadline(at(10)).try_now()?;
    port.send("b").deadline(at(20)).try_now()?;
    port.send("c").deadline(at(60)).try_now()?;
    assert_eq!(sim.run(), "a@3 b@6 lax@10 c@13");
    Ok(())
}

#[test]
fn a_send_that_inherits_nothing_has_only_its_options() -> Outcome {
    let sim = sim();
    let sink = sim.thread("sink").spawn(Inspector(sim.log.clone()))?.port();
    let relay = sim.thread("relay").spawn_fn(sink, async |sink, _, _| {
        sink.send("bare").inherit_nothing().await?;
        sink.reserve().priority(1).inherit_nothing().await?.send("permit")?;
        Ok(Flow::Continue)
    })?;
    send_in_full(&relay.port())?;
    assert_eq!(sim.run(), "bare()@1 permit(p1)@1");
    Ok(())
}
