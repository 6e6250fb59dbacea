//! `fifo` and `round-robin`.

use cool_jazz::policy::{Fifo, RoundRobin};
use cool_jazz::yield_now;

use crate::support::*;
use crate::under;

#[test]
fn fifo_lets_nothing_preempt_or_overtake() -> Outcome {
    let sim = under(Fifo::new(), 1);
    sim.spawn(sim.job("long", 50))?;
    let lifted = sim.spawn(sim.job("second", 1))?;
    sim.spawn(sim.job("third", 1))?;
    sim.run_to(1);
    sim.task("urgent").priority(9).deadline(ms(1)).spawn(sim.job("urgent", 1))?;
    lifted.control().set_priority(5);
    assert_eq!(sim.run(), "long@50 second@51 third@52 urgent@53");
    Ok(())
}

#[test]
fn fifo_puts_a_thread_that_yields_at_the_back() -> Outcome {
    let sim = under(Fifo::new(), 1);
    let job = sim.job("polite", 1);
    sim.spawn(async {
        yield_now().await;
        job.await;
    })?;
    sim.spawn(sim.job("other", 1))?;
    assert_eq!(sim.run(), "other@1 polite@2");
    Ok(())
}

/// The example of Silberschatz, Galvin and Gagne.
#[test]
fn round_robin_gives_each_a_quantum_in_turn() -> Outcome {
    let sim = under(RoundRobin::new().quantum(ms(4)), 1);
    for (name, cost, priority) in [("p1", 24, 0), ("p2", 3, 1), ("p3", 3, 2)] {
        sim.task(name).priority(priority).spawn(sim.job(name, cost))?;
    }
    assert_eq!(sim.run(), "p2@7 p3@10 p1@30");
    Ok(())
}

#[test]
fn a_ready_thread_follows_a_change_of_its_affinity() -> cool_jazz::Result<()> {
    for name in cool_jazz::policy::names() {
        let policy = cool_jazz::policy::by_name(name)?;
        let sim = cool_jazz::Runtime::builder().policy(policy).processors(2).simulate(1)?;
        let spawn = |_| sim.task("job").affinity([0]).spawn(cool_jazz::time::work(ms(10)));
        let tasks = (0..200).map(spawn).collect::<Result<Vec<_>, _>>()?;
        tasks.iter().step_by(2).for_each(|task| task.control().set_affinity([1]));
        let start = sim.now();
        sim.block_on(futures::future::try_join_all(tasks))??;
        assert_eq!(sim.now() - start, ms(1000), "under {name}");
    }
    Ok(())
}
