//! `cbs`.

use std::sync::Arc;

use cool_jazz::policy::{Cbs, Edf, Policy, Reservation};
use cool_jazz::sync::Mutex;
use cool_jazz::task::TaskBuilder;
use cool_jazz::time::{self, Time};
use cool_jazz::{Flow, Port, Result, Runtime, Simulation};

use crate::support::*;
use crate::{Hog, assert_near, under};

fn reserved(sim: &Simulation, budget: u64, period: u64) -> TaskBuilder {
    sim.task("reserved").custom(Reservation::new(ms(budget), ms(period)))
}

/// Reserves `budget`, takes `cost` each period, and notes its misses.
fn periodic(sim: &Rig<Simulation>, [budget, cost, period]: [u64; 3]) -> Result<Port<()>> {
    let thread = sim.thread("periodic").custom(Reservation::new(ms(budget), ms(period)));
    let name = if cost > budget { "overrun" } else { "honest" };
    let thread = thread.spawn_fn((sim.log.clone(), ms(cost), name), async |state, (), cx| {
        time::work(state.1).await;
        if !cx.lateness().is_zero() {
            state.0.note(state.2);
        }
        Ok(Flow::Continue)
    })?;
    thread.port().every(ms(period), |_| ()).first(Time::ZERO).catch_up().start()?;
    Ok(thread.port())
}

#[test]
fn an_overrun_makes_nobody_else_miss() {
    fn honest_misses(policy: impl Policy, processors: usize, set: &[[u64; 3]]) -> usize {
        let sim = under(policy, processors);
        let _ports: Vec<_> = set.iter().map(|&task| periodic(&sim, task).unwrap()).collect();
        let log = sim.run_to(2000);
        assert!(log.contains("overrun"));
        log.matches("honest").count()
    }
    // Each set reserves all that can be reserved.
    let on_one = [[2, 2, 5], [3, 3, 15], [4, 9, 10]];
    let on_two = [[2, 2, 5], [3, 3, 15], [4, 19, 10], [2, 9, 5], [4, 4, 20]];
    for (processors, set) in [(1, &on_one[..]), (2, &on_two)] {
        assert_eq!(honest_misses(Cbs::new(), processors, set), 0);
        assert!(honest_misses(Edf::new(), processors, set) > 100);
    }
}

#[test]
fn a_thread_is_throttled_only_while_others_want_the_processor_and_owes_nothing_after() -> Outcome {
    let sim = under(Cbs::new(), 1);
    let greedy = Hog::start(reserved(&sim, 2, 10))?;
    sim.run_to(1000);
    assert_eq!(greedy.take(), 1000);
    let plain = Hog::start(sim.task("plain"))?;
    sim.run_to(1100);
    assert_eq!([greedy.take(), plain.take()], [20, 80]);
    Ok(())
}

#[test]
fn sleeping_neither_renews_a_budget_early_nor_saves_it_up() -> Outcome {
    let sim = under(Cbs::new(), 1);
    let plain = Hog::start(sim.task("plain"))?;
    reserved(&sim, 3, 10).spawn(async {
        time::sleep(at(500)).await;
        loop {
            time::work(ms(1)).await;
            time::sleep(std::time::Duration::from_micros(1)).await;
        }
    })?;
    sim.run_to(1500);
    assert_near([plain.take()], [1200], 1);
    Ok(())
}

#[test]
fn a_spawn_that_does_not_fit_is_refused_until_there_is_room() -> Outcome {
    let sim = under(Cbs::new(), 1);
    let thirds = [(); 3].map(|()| Hog::start(reserved(&sim, 1, 3)).unwrap());
    let refusal = |budget, period| reserved(&sim, budget, period).spawn(async {}).unwrap_err();
    assert!(refusal(1, 1000).is_refused());
    assert!(refusal(0, 5).to_string().contains("a budget must be longer than zero"));
    assert!(refusal(5, 0).to_string().contains("no longer than its period"));
    thirds[0].control.terminate();
    sim.run_to(10);
    let expected = "4ms in 10ms is 40.0% of a processor, and 33.3% is left";
    assert!(refusal(4, 10).to_string().ends_with(expected));
    sim.block_on(reserved(&sim, 3, 10).spawn(async {})?)??;
    Ok(())
}

#[test]
fn the_limit_and_the_multiprocessor_bound_decide_what_fits() {
    let admitted = |policy, processors, budget| {
        let sim = under(policy, processors);
        (0..20).map_while(|_| Hog::start(reserved(&sim, budget, 10)).ok()).count()
    };
    assert_eq!(admitted(Cbs::new().limit(0.6), 1, 2), 3);
    assert_eq!(admitted(Cbs::new(), 2, 2), 9);
    assert_eq!(admitted(Cbs::new(), 2, 7), 1);
}

#[test]
fn a_succession_of_threads_gets_no_more_than_one_would() -> Outcome {
    let sim = under(Cbs::new(), 1);
    let _honest = periodic(&sim, [50, 50, 100])?;
    while sim.now() < at(500) {
        sim.block_on(reserved(&sim, 1, 2).spawn(time::work(ms(1)))?)??;
    }
    assert_eq!(sim.log.take(), "");
    Ok(())
}

#[test]
fn an_ended_reservation_lingers_only_until_its_own_share_has_evened_out() -> Outcome {
    let sim = under(Cbs::new(), 1);
    let _plain = Hog::start(sim.task("plain"))?;
    reserved(&sim, 100, 10_000).spawn(time::work(ms(100)))?;
    sim.run_to(200);
    for start in (200..600).step_by(20) {
        reserved(&sim, 1, 10).spawn(sim.job("brief", 1))?;
        assert_eq!(sim.run_to(start + 20), format!("brief@{}", start + 1));
    }
    Ok(())
}

#[test]
fn a_lock_holder_runs_on_its_waiters_budget_and_no_further() -> Outcome {
    for (held, expected) in [(3, "locked@4"), (7, "locked@14")] {
        let (sim, lock) = (under(Cbs::new(), 1), Arc::new(Mutex::new(())));
        let (log, wanted) = (sim.log.clone(), lock.clone());
        sim.spawn(async move {
            let _held = lock.lock().await;
            time::work(ms(held)).await;
        })?;
        sim.run_to(1);
        let _reserved_hog = Hog::start(reserved(&sim, 25, 50))?;
        sim.run_to(2);
        reserved(&sim, 4, 10).spawn(async move {
            let _held = wanted.lock().await;
            log.stamp("locked");
        })?;
        assert_eq!(sim.run_to(60), expected);
    }
    Ok(())
}

/// The plain thread never awaits, so each budget takes an alarm and a preemption.
#[test]
fn budgets_are_renewed_in_real_time() -> Outcome {
    let runtime = Rig::new(Runtime::builder().policy(Cbs::new()).processors(1).build()?);
    let (done, is_done) = std::sync::mpsc::channel();
    let plain = runtime.spawn(async move { while is_done.try_recv().is_err() {} })?;
    runtime.task("reserved").custom(Reservation::new(ms(1), ms(5))).spawn(async move {
        for _ in 0..5 {
            time::work(ms(2)).await;
            time::sleep(ms(1)).await;
        }
        done.send(())
    })?;
    plain.blocking()?;
    assert_eq!(runtime.policy_name(), "cbs");
    Ok(())
}

#[test]
fn unreserved_threads_take_turns_only_without_a_deadline() -> Outcome {
    let sim = under(Cbs::new(), 1);
    for name in ["a", "b"] {
        sim.task(name).deadline(at(100)).spawn(sim.job(name, 25))?;
    }
    for name in ["c", "d"] {
        sim.spawn(sim.job(name, 25))?;
    }
    assert_eq!(sim.run(), "a@25 b@50 c@95 d@100");
    Ok(())
}
