//! What becomes of a message whose deadline has passed.

use cool_jazz::mailbox::{Late, Overflow};
use cool_jazz::{Flow, time};

use crate::support::*;

#[test]
fn a_late_message_is_kept_demoted_or_expired() -> Outcome {
    for (late, expected, dropped) in [
        (Late::Keep, "in-hand@4 queued@8 rival@10", 0),
        (Late::Demote, "rival@5.000001 in-hand@6 queued@10", 0),
        (Late::Expire, "in-hand@4 rival@6", 1),
    ] {
        let sim = sim();
        let port = sim.worker(sim.thread("t").late(late), 4);
        port.send("in-hand").deadline(at(2)).try_now()?;
        port.send("queued").deadline(at(3)).try_now()?;
        sim.task("rival").deadline(at(20)).spawn(sim.job("rival", 2))?;
        assert_eq!((sim.run().as_str(), port.dropped()), (expected, dropped), "{late:?}");
    }
    Ok(())
}

#[test]
fn a_deadline_of_now_means_at_once() -> Outcome {
    let sim = sim();
    sim.task("rival").deadline(at(6)).spawn(sim.job("rival", 4))?;
    sim.run_to(1);
    sim.worker(sim.thread("t"), 1).send("now").deadline(ms(0)).try_now()?;
    assert_eq!(sim.run(), "now@2 rival@5");
    Ok(())
}

#[test]
fn a_demoted_message_goes_behind_timely_ones_in_a_mailbox_by_urgency() -> Outcome {
    let sim = sim();
    let port = sim.worker(sim.thread("t").by_urgency().late(Late::Demote), 4);
    for (name, deadline) in [("a", 1), ("b", 2), ("c", 30)] {
        port.send(name).deadline(at(deadline)).try_now()?;
    }
    assert_eq!(sim.run(), "a@4 c@8 b@12");
    Ok(())
}

#[test]
fn barriers_ticks_and_messages_just_on_time_do_not_expire() -> Outcome {
    let sim = sim();
    let port = sim.worker(sim.thread("t").late(Late::Expire), 4);
    port.send("first").try_now()?;
    port.send("on-time").deadline(at(4)).try_now()?;
    port.send("barrier").deadline(at(1)).barrier().try_now()?;
    port.every(ms(100), |_| "tick").first(at(1)).deadline(ms(1)).start()?;
    assert_eq!(sim.run_to(50), "first@4 on-time@8 barrier@12 tick@16");
    assert_eq!(port.dropped(), 0);
    Ok(())
}

#[test]
fn an_expired_message_frees_its_room_at_once() -> Outcome {
    let sim = sim();
    let thread = sim.thread("t").capacity(1).late(Late::Expire).prepare()?;
    thread.port().send("a").deadline(at(3)).try_now()?;
    sim.block_on(thread.port().send("b"))??;
    assert_eq!((millis(sim.now()), thread.port().dropped()), (3.000001, 1));
    Ok(())
}

#[test]
fn a_message_that_arrives_late_does_not_evict_a_timely_one() -> Outcome {
    for late in [Late::Demote, Late::Expire] {
        let sim = sim();
        let thread = sim.thread("t").capacity(1).overflow(Overflow::DropLeastUrgent).late(late);
        let port = sim.worker(thread, 0);
        sim.run_to(5);
        port.send("timely").deadline(at(9)).try_now()?;
        port.send("late").deadline(at(1)).try_now()?;
        assert_eq!((sim.run().as_str(), port.dropped()), ("timely@5", 1), "{late:?}");
    }
    Ok(())
}

#[test]
fn a_message_that_expired_while_saved_is_not_received_after_its_replay() -> Outcome {
    let sim = sim();
    let thread = sim.thread("t").late(Late::Expire);
    let thread = thread.spawn_fn(sim.log.clone(), async |log, name: &'static str, cx| {
        cx.save("later", name);
        time::sleep(ms(5)).await;
        cx.replay("later");
        log.stamp(cx.receive().await.unwrap());
        Ok(Flow::Continue)
    })?;
    thread.port().send("stale").deadline(at(1)).try_now()?;
    thread.port().send("fresh").try_now()?;
    assert_eq!((sim.run().as_str(), thread.port().dropped()), ("fresh@5", 1));
    Ok(())
}

#[test]
fn lateness_is_the_time_since_the_deadline() -> Outcome {
    let sim = sim();
    let thread = sim.thread("t").spawn_fn(Vec::new(), async |seen, (), cx| {
        time::work(ms(3)).await;
        seen.push(cx.lateness());
        Ok(Flow::Continue)
    })?;
    for deadline in [at(4), at(4), time::Time::NEVER] {
        thread.port().send(()).deadline(deadline).try_now()?;
    }
    assert_eq!(sim.block_on(thread.join())??, [ms(0), ms(2), ms(0)]);
    Ok(())
}
