//! Which thread runs, under the default policy.

use cool_jazz::time::{self, sleep};
use cool_jazz::{Flow, Runtime, yield_now};

use crate::support::*;

#[test]
fn an_urgent_message_runs_next_however_long_the_lax_backlog() -> Outcome {
    let sim = sim();
    for _ in 0..200 {
        let port = sim.worker(sim.thread("lax"), 1);
        (0..50).try_for_each(|_| port.send("lax").try_now())?;
    }
    let urgent = sim.worker(sim.thread("urgent"), 1);
    urgent.send("urgent").release(at(2) + ms(1) / 2).deadline(at(9)).try_now()?;
    assert_eq!(sim.run_to(5), "lax@1 lax@2 urgent@3.5 lax@4 lax@5");
    Ok(())
}

#[test]
fn lax_work_uses_every_processor() -> Outcome {
    let sim = sim_with(Runtime::builder().processors(4));
    for _ in 0..8 {
        let port = sim.worker(sim.thread("lax"), 1);
        (0..50).try_for_each(|_| port.send("lax").try_now())?;
    }
    assert_eq!(sim.run().split(' ').count(), 400);
    assert_eq!(sim.now(), at(100));
    Ok(())
}

#[test]
fn a_ready_thread_that_becomes_urgent_moves_up_and_the_others_stay_in_order() -> Outcome {
    let sim = sim();
    let ports = ["a", "b", "c", "d"].map(|name| (name, sim.worker(sim.thread(name), 1)));
    sim.run();
    sim.task("busy").priority(9).spawn(sim.job("busy", 5))?;
    ports.iter().try_for_each(|(name, port)| port.send(*name).try_now())?;
    ports[2].1.send("urgent").release(at(2)).deadline(at(9)).try_now()?;
    assert_eq!(sim.run(), "busy@5 c@6 urgent@7 a@8 b@9 d@10");
    Ok(())
}

#[test]
fn a_queued_message_lifts_a_preempted_thread_until_it_is_handled() -> Outcome {
    let sim = sim();
    let port = sim.worker(sim.thread("t"), 2);
    port.send("in-hand").try_now()?;
    sim.run_to(1);
    sim.task("medium").priority(1).spawn(sim.job("medium", 10))?;
    sim.run_to(2);
    port.send("before").try_now()?;
    port.send("urgent").priority(2).try_now()?;
    port.send("after").try_now()?;
    assert_eq!(sim.run(), "in-hand@3 before@5 urgent@7 medium@16 after@18");
    Ok(())
}

#[test]
fn a_delayed_message_does_not_lift_its_thread_before_its_release() -> Outcome {
    let sim = sim();
    let port = sim.worker(sim.thread("t"), 1);
    port.send("lax").try_now()?;
    port.send("urgent").priority(2).release(at(4)).try_now()?;
    sim.task("medium").priority(1).spawn(sim.job("medium", 10))?;
    assert_eq!(sim.run(), "lax@5 urgent@6 medium@12");
    Ok(())
}

#[test]
fn a_field_that_a_message_lacks_comes_from_the_profile() -> Outcome {
    let sim = sim();
    let port = sim.worker(sim.thread("t").priority(2), 1);
    sim.task("medium").priority(1).deadline(at(1)).spawn(sim.job("medium", 5))?;
    port.send("profile").deadline(at(99)).try_now()?;
    port.send("own").priority(0).try_now()?;
    assert_eq!(sim.run(), "profile@1 medium@6 own@7");
    Ok(())
}

#[test]
fn a_sender_gives_way_at_its_await_only_to_a_receiver_that_outranks_it() -> Outcome {
    let sim = sim();
    let [high, equal] = [1, 0].map(|priority| sim.worker(sim.thread("t").priority(priority), 0));
    let log = sim.log.clone();
    sim.run();
    sim.spawn(async move {
        equal.send("equal").await.unwrap();
        log.note("sent");
        high.send("high").await.unwrap();
        log.note("sent");
    })?;
    assert_eq!(sim.run(), "sent high@0 sent equal@0");
    Ok(())
}

#[test]
fn sleeps_and_reservations_that_need_not_wait_still_give_way() -> Outcome {
    let sim = sim();
    let (high, log) = (sim.worker(sim.thread("high").priority(1), 0), sim.log.clone());
    sim.spawn(async move {
        high.send("a").try_now().unwrap();
        sleep(ms(0)).await;
        log.note("slept");
        high.send("b").try_now().unwrap();
        drop(high.reserve().await);
        log.note("reserved");
    })?;
    assert_eq!(sim.run(), "a@0 slept b@0 reserved");
    Ok(())
}

#[test]
fn yielding_lets_equals_run_but_not_the_less_urgent() -> Outcome {
    let sim = sim();
    for (name, priority) in [("low", 0), ("a", 1), ("b", 1)] {
        let log = sim.log.clone();
        sim.task(name).priority(priority).spawn(async move {
            for _ in 0..2 {
                log.note(name);
                yield_now().await;
            }
        })?;
    }
    assert_eq!(sim.run(), "a b a b low low");
    Ok(())
}

#[test]
fn equals_take_turns_after_a_run_of_messages() -> Outcome {
    let sim = sim();
    for name in ["a", "b"] {
        let thread = sim.thread(name).capacity(100);
        let thread = thread.spawn_fn(sim.log.clone(), async |log, name: &'static str, _| {
            log.note(name);
            Ok(Flow::Continue)
        })?;
        (0..100).try_for_each(|_| thread.port().send(name).try_now())?;
    }
    let expected = ["a".repeat(64), "b".repeat(64), "a".repeat(36), "b".repeat(36)].concat();
    assert_eq!(sim.run().replace(' ', ""), expected);
    Ok(())
}

#[test]
fn equals_take_turns_by_slices_unless_they_have_a_deadline() -> Outcome {
    for (deadline, expected) in [(time::Time::NEVER, "a@45 b@50"), (at(99), "a@25 b@50")] {
        let sim = sim();
        sim.task("a").deadline(deadline).spawn(sim.job("a", 25))?;
        sim.task("b").deadline(deadline).spawn(sim.job("b", 25))?;
        assert_eq!(sim.run(), expected);
    }
    Ok(())
}

#[test]
fn a_preempted_thread_goes_back_in_front_of_its_equals() -> Outcome {
    let sim = sim();
    sim.spawn(sim.job("a", 4))?;
    sim.spawn(sim.job("b", 4))?;
    sim.run_to(1);
    sim.task("urgent").priority(1).spawn(sim.job("urgent", 1))?;
    assert_eq!(sim.run(), "urgent@2 a@5 b@9");
    Ok(())
}

#[test]
fn work_that_ends_at_an_instant_ends_before_that_instants_releases() -> Outcome {
    let sim = sim();
    sim.spawn(sim.job("lax", 5))?;
    sim.worker(sim.thread("t"), 1).send("urgent").priority(1).release(at(5)).try_now()?;
    assert_eq!(sim.run(), "lax@5 urgent@6");
    Ok(())
}

#[test]
fn the_least_urgent_of_the_running_threads_is_the_one_preempted() -> Outcome {
    for seed in 0..8 {
        let sim = Rig::new(Runtime::builder().processors(3).simulate(seed)?);
        for (name, priority, cost) in [("p2", 2, 6), ("p1", 1, 6), ("p3", 3, 7)] {
            sim.task(name).priority(priority).spawn(sim.job(name, cost))?;
        }
        sim.run_to(1);
        sim.task("p4").priority(4).spawn(sim.job("p4", 2))?;
        assert_eq!(sim.run(), "p4@3 p2@6 p3@7 p1@8");
    }
    Ok(())
}

#[test]
fn a_thread_handles_one_message_at_a_time_on_any_number_of_processors() -> Outcome {
    let sim = sim_with(Runtime::builder().processors(4));
    let port = sim.worker(sim.thread("t"), 2);
    ["a", "b", "c"].into_iter().try_for_each(|name| port.send(name).try_now())?;
    assert_eq!(sim.run(), "a@2 b@4 c@6");
    Ok(())
}
