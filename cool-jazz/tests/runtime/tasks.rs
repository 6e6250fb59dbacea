//! Sets of tasks, what a task inherits and lends, and the attribute `test`.

use std::future::pending;

use cool_jazz::task::{self, JoinSet};
use cool_jazz::{Constraint, Handle, scope, spawn, time};

use crate::support::*;

#[cool_jazz::test(seed = 3, processors = 2, policy = "edf")]
async fn a_set_gives_results_as_they_come() -> Outcome {
    assert_eq!(Handle::current().unwrap().policy_name(), "edf");
    let (mut set, mut order) = (JoinSet::new(), Vec::new());
    for cost in [5000, 2000] {
        set.insert(spawn(async move {
            time::work(ms(cost)).await;
            cost
        })?);
    }
    assert!(time::timeout(ms(1), set.join_next()).await.is_err());
    while let Some(cost) = set.join_next().await {
        order.push((cost?, time::now(), set.len()));
    }
    assert_eq!(order, [(2000, at(2000), 1), (5000, at(5000), 0)]);
    Ok(())
}

#[cool_jazz::test(seed = 9)]
#[should_panic(expected = "with the seed 9")]
async fn a_test_that_would_hang_fails() {
    pending::<()>().await;
}

#[test]
fn a_set_ends_with_its_owner() -> Outcome {
    let (sim, mut set) = (sim(), JoinSet::new());
    set.insert(sim.spawn(sim.job("short", 1))?);
    for _ in 0..10_000 {
        set.insert(sim.spawn(sim.job("long", 5))?);
    }
    let owner = sim.task("owner").priority(1).spawn(async move {
        time::sleep(ms(100)).await;
        drop(set);
    })?;
    assert_eq!(sim.run_to(2), "short@1");
    owner.control().terminate();
    assert_eq!((sim.run(), sim.now()), (String::new(), at(2)));
    Ok(())
}

#[test]
fn a_join_can_lend_nothing() -> Outcome {
    for (lends, expected) in [(true, "lax@5 middle@10"), (false, "middle@5 lax@10")] {
        let sim = sim();
        let lax = sim.spawn(sim.job("lax", 5))?;
        sim.task("middle").priority(1).spawn(sim.job("middle", 5))?;
        sim.task("urgent").priority(2).spawn(if lends { lax } else { lax.lend_nothing() })?;
        assert_eq!(sim.run(), expected);
    }
    Ok(())
}

#[cool_jazz::test]
async fn a_task_can_inherit_the_current_constraint() -> Outcome {
    async fn seen() -> (Option<time::Time>, Option<i32>, Option<String>) {
        let it = task::constraint();
        (it.deadline(), it.priority(), it.label().map(str::to_owned))
    }
    assert_eq!(seen().await, (None, None, None));
    let runtime = Handle::current().unwrap();
    let parent = runtime.task("parent").deadline(at(9)).priority(2).label("request");
    let children = parent.spawn(async move {
        let child = || runtime.task("child");
        let sooner = Constraint::new().with_deadline(at(4));
        [
            child().spawn(seen()),
            child().inherit().spawn(seen()),
            child().priority(1).inherit().label("part").spawn(seen()),
            scope(sooner, async { child().inherit().spawn(seen()) }).await,
        ]
    })?;
    let label = |text: &str| Some(text.to_owned());
    let expected = [
        (None, None, None),
        (Some(at(9)), Some(2), label("request")),
        (Some(at(9)), Some(1), label("part")),
        (Some(at(4)), Some(2), label("request")),
    ];
    for (child, expected) in children.await?.into_iter().zip(expected) {
        assert_eq!(child?.await?, expected);
    }
    Ok(())
}

/// Its name is also that of a variable in the attribute's code.
#[cool_jazz::test]
async fn seed() {
    #![allow(non_snake_case)]
    let Start = time::now();
    assert_eq!(Start, at(0));
}
