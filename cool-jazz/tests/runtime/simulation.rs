//! The simulation itself: its clock, its seed and its errors.

use std::collections::BTreeSet;
use std::future::pending;

use cool_jazz::{Runtime, time};

use crate::support::*;

#[test]
fn the_same_seed_gives_the_same_run_and_other_seeds_other_orders() {
    let race = |seed| {
        let sim = Rig::new(Runtime::builder().processors(3).simulate(seed).unwrap());
        ["a", "b", "c"].into_iter().for_each(|name| drop(sim.spawn(sim.job(name, 1))));
        sim.run().replace("@1", "")
    };
    let orders: Vec<_> = (0..60).map(race).collect();
    assert_eq!(orders, (0..60).map(race).collect::<Vec<_>>());
    assert_eq!(
        orders.iter().map(String::as_str).collect::<BTreeSet<_>>(),
        ["a b c", "a c b", "b a c", "b c a", "c a b", "c b a"].into()
    );
}

#[test]
fn nothing_runs_between_runs_and_a_run_includes_its_last_instant() -> Outcome {
    let sim = sim();
    sim.spawn(sim.job("instant", 0))?;
    sim.spawn(sim.job("long", 5))?;
    assert_eq!(sim.log.take(), "");
    assert_eq!((sim.run_to(4).as_str(), sim.now()), ("instant@0", at(4)));
    assert_eq!((sim.run_to(2).as_str(), sim.now()), ("", at(4)));
    assert_eq!(sim.run_to(5), "long@5");
    sim.run_until(ms(10))?;
    assert_eq!(sim.now(), at(15));
    Ok(())
}

#[test]
fn there_can_be_more_processors_than_in_real_time() -> Outcome {
    let sim = sim_with(by_urgency().processors(100));
    (0..101).try_for_each(|_| sim.spawn(sim.job("job", 1)).map(drop))?;
    assert_eq!(sim.run(), "job@1 ".repeat(100) + "job@2");
    assert_eq!(sim.processors(), 100);
    Ok(())
}

#[test]
fn the_root_future_takes_no_processor_but_joined_work_shares_one() -> Outcome {
    let sim = sim();
    let (a, b) = (sim.job("a", 2), sim.job("b", 3));
    sim.spawn(async { futures::join!(a, b) })?;
    sim.block_on(sim.job("root", 4))?;
    assert_eq!(sim.run(), "a@2 root@4 b@5");
    Ok(())
}

#[test]
fn a_stall_is_an_error_that_names_who_waits() -> Outcome {
    let sim = sim();
    let (port, join) = sim.thread("idle").spawn(Inspector(sim.log.clone()))?.split();
    let error = sim.block_on(join).unwrap_err();
    assert!(error.is_stalled());
    assert_eq!(
        error.to_string(),
        "the simulation stalled at 0ns: every thread waits for a message; is a port still held?"
    );
    drop(port);

    let stuck = sim.task("stuck").spawn(async {
        time::sleep(ms(3)).await;
        pending::<()>().await;
    })?;
    assert_eq!(
        sim.block_on(stuck).unwrap_err().to_string(),
        r#"the simulation stalled at 3ms: still waiting: thread "stuck""#
    );
    Ok(())
}

#[test]
#[should_panic = "cannot block inside a simulation"]
fn blocking_inside_a_simulation_panics_instead_of_hanging() {
    let sim = sim();
    let task = sim.spawn(async {}).unwrap();
    drop(sim.block_on(async { task.blocking() }));
}
