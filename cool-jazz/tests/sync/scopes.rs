//! A part of a task with a constraint of its own.

use cool_jazz::{Constraint, scope, time};

use crate::support::*;
use crate::tasks::*;

fn due(millis: u64) -> Constraint {
    Constraint::new().with_deadline(at(millis))
}

#[test]
fn a_scope_is_urgent_from_its_start_to_its_end() -> Outcome {
    let sim = sim();
    let (inside, after) = (sim.job("inside", 3), sim.job("after", 1));
    sim.spawn(async move {
        scope(due(5), inside).await;
        after.await;
    })?;
    sim.run_to(1);
    sim.task("rival").deadline(at(50)).spawn(sim.job("rival", 10))?;
    assert_eq!(sim.run(), "inside@3 rival@13 after@14");
    Ok(())
}

#[test]
fn sends_inherit_the_innermost_scope_even_among_joined_ones() -> Outcome {
    let sim = sim();
    let port = sim.thread("inspector").spawn(Inspector(sim.log.clone()))?.port();
    sim.task("server").priority(1).spawn(async move {
        let send = async |name, millis| {
            time::sleep(at(millis)).await;
            port.send(name).await.unwrap();
        };
        let nested = async {
            scope(due(7), send("inner", 1)).await;
            send("outer", 3).await;
        };
        futures::join!(scope(due(9).with_label("n"), nested), scope(due(8), send("other", 2)));
        send("none", 4).await;
    })?;
    assert_eq!(sim.run(), "inner(d7,p1,'n')@1 other(d8,p1)@2 outer(d9,p1,'n')@3 none(p1)@4");
    Ok(())
}

#[test]
fn a_scope_lends_while_it_waits_and_no_longer_once_it_is_dropped() {
    let (sim, lock) = (sim(), mutex("lock"));
    sim.ranked(("holder", 0, 0), hold(&lock, 10));
    let urgent = scope(Constraint::new().with_priority(4), hold(&lock, 0));
    sim.ranked(("server", 3, 1), async { drop(time::timeout(at(5), urgent).await) });
    sim.ranked(("above-server", 3, 2), work(10));
    assert_eq!(sim.run(), "server@5 above-server@15 holder@20");
}
