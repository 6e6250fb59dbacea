//! `stride`, `lottery` and `real-rate`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use cool_jazz::policy::{Lottery, Policy, RealRate, Stride};
use cool_jazz::{Flow, Port, Result, Simulation, time, yield_now};

use crate::support::*;
use crate::{Hog, assert_near, under};

fn hogs<const N: usize>(sim: &Simulation, weights: [u32; N]) -> [Hog; N] {
    weights.map(|weight| Hog::start(sim.task("hog").weight(weight)).unwrap())
}

#[test]
fn under_stride_no_pair_is_ever_off_by_more_than_a_quantum() {
    for weights in [[3, 2, 1, 1], [19, 1, 7, 3], [100, 1, 1, 1], [5, 5, 5, 5], [997, 991, 13, 400]]
    {
        let sim = under(Stride::new(), 1);
        let (hogs, mut got) = (hogs(&sim, weights), [0; 4]);
        for now in 1..=1500 {
            sim.run_to(now);
            (0..4).for_each(|hog| got[hog] += hogs[hog].take());
            assert_eq!(got.iter().sum::<u64>(), now);
            for (a, b) in (0..4).flat_map(|a| (0..a).map(move |b| (a, b))) {
                let (own, both) = (u64::from(weights[a]), u64::from(weights[a] + weights[b]));
                let error = (got[a] * both).abs_diff((got[a] + got[b]) * own);
                assert!(error <= both, "{got:?} at weights {weights:?}");
            }
        }
    }
}

#[test]
fn under_stride_a_suspended_thread_earns_no_credit() {
    let sim = under(Stride::new(), 1);
    let hogs = hogs(&sim, [1, 1]);
    sim.run_until(Duration::from_micros(500)).unwrap();
    hogs[0].control.suspend();
    sim.run_to(1000);
    hogs[0].control.resume();
    hogs[1].take();
    sim.run_to(1020);
    assert_near(hogs.each_ref().map(Hog::take), [10, 10], 1);
}

#[test]
fn time_on_a_processor_that_nobody_else_wanted_is_neither_debt_nor_credit() {
    fn check(policy: impl Policy, unit: u32) {
        let sim = under(policy, 2);
        let early = hogs(&sim, [3 * unit, unit]);
        sim.run_to(5000);
        let _late = hogs(&sim, [unit; 4]);
        _ = early.each_ref().map(Hog::take);
        sim.run_to(5400);
        assert_near(early.each_ref().map(Hog::take), [300, 100], 5);
    }
    for unit in [1, 1000] {
        check(Stride::new(), unit);
        check(RealRate::new(), unit);
    }
}

#[test]
fn a_thread_owes_at_most_a_hundred_quanta_for_a_processor_that_those_waiting_could_not_use()
-> Outcome {
    let sim = under(Stride::new(), 2);
    let hog = |weight, processor| Hog::start(sim.task("hog").weight(weight).affinity([processor]));
    let (_others, early) = ([hog(3, 0)?, hog(3, 0)?], hog(1, 1)?);
    sim.run_to(5000);
    let late = hog(1, 1)?;
    early.take();
    sim.run_to(5400);
    assert_near([early.take(), late.take()], [150, 250], 2);
    Ok(())
}

#[test]
fn lottery_shares_by_weight_on_average() {
    let sim = under(Lottery::new(), 1);
    let hogs = hogs(&sim, [3, 2, 1]);
    sim.run_to(6000);
    // Three standard deviations.
    assert_near(hogs.each_ref().map(Hog::take), [3000, 2000, 1000], 116);
}

#[test]
fn lottery_stays_fair_among_the_few_that_suit_a_processor() -> Outcome {
    let sim = under(Lottery::new(), 2);
    let hog = |weight, processor| Hog::start(sim.task("hog").weight(weight).affinity([processor]));
    let hogs = [hog(1000, 0)?, hog(1000, 0)?, hog(3, 1)?, hog(1, 1)?];
    sim.run_to(2000);
    assert_near(hogs.each_ref().map(Hog::take), [1000, 1000, 1500, 500], 67);
    Ok(())
}

#[test]
fn a_lotterys_seed_decides_its_draws() {
    let order = |seed| {
        let sim = under(Lottery::new().seed(seed), 1);
        for name in ["a", "b", "c", "d", "e"] {
            sim.spawn(sim.job(name, 3)).unwrap();
        }
        sim.run()
    };
    assert_eq!(order(1), order(1));
    assert_ne!(order(1), order(2));
}

#[test]
fn lottery_compensates_a_thread_that_uses_part_of_its_quantum() -> Outcome {
    let sim = under(Lottery::new(), 1);
    let [hog] = hogs(&sim, [1]);
    sim.spawn(async {
        loop {
            time::work(Duration::from_micros(200)).await;
            yield_now().await;
        }
    })?;
    sim.run_to(2000);
    // Without compensation it would get five sixths.
    assert_near([hog.take()], [1000], 80);
    Ok(())
}

/// Two stages beside three hogs, fed a message every 10 ms. What finds no room is lost.
struct Pipeline {
    sim: Rig<Simulation>,
    costs: [Arc<AtomicU64>; 2],
    hogs: [Hog; 3],
    first: Port<()>,
}

impl Pipeline {
    fn start(policy: impl Policy) -> Result<Pipeline> {
        let (sim, costs) = (under(policy, 1), [(); 2].map(|()| Arc::new(AtomicU64::new(0))));
        let stage = |cost: &Arc<AtomicU64>, next: Option<Port<()>>| {
            let thread = sim.thread("stage").capacity(16);
            let stage = thread.spawn_fn((cost.clone(), next), async |(cost, next), (), _| {
                time::work(ms(cost.load(Relaxed))).await;
                if let Some(next) = next {
                    next.send(()).await?;
                }
                Ok(Flow::Continue)
            });
            stage.map(|stage| stage.port())
        };
        let first = stage(&costs[0], Some(stage(&costs[1], None)?))?;
        Ok(Pipeline { hogs: hogs(&sim, [1; 3]), sim, costs, first })
    }

    /// Runs for four seconds, and gives the messages lost, and each hog's time in the last two.
    fn run(&self, costs: [u64; 2]) -> (usize, [u64; 3]) {
        (0..2).for_each(|stage| self.costs[stage].store(costs[stage], Relaxed));
        let feed = || {
            let is_lost = |_: &u32| {
                self.sim.run_until(ms(10)).unwrap();
                self.first.send(()).try_now().is_err()
            };
            ((0..200).filter(is_lost).count(), self.hogs.each_ref().map(Hog::take))
        };
        let (settling, settled) = (feed(), feed());
        (settling.0 + settled.0, settled.1)
    }
}

#[test]
fn real_rate_finds_the_shares_that_a_pipeline_needs_as_its_costs_change() -> Outcome {
    let pipeline = Pipeline::start(RealRate::new())?;
    for (costs, left_to_each_hog) in [([6, 1], 200), ([1, 7], 133), ([4, 5], 67), ([1, 1], 533)] {
        let (lost, hogs) = pipeline.run(costs);
        assert_eq!(lost, 0, "at {costs:?}");
        assert_near(hogs, [left_to_each_hog; 3], 8);
    }
    let (lost_without_feedback, _) = Pipeline::start(Stride::new())?.run([6, 1]);
    assert!(lost_without_feedback > 200, "{lost_without_feedback}");
    Ok(())
}

#[test]
fn the_greatest_weights_share_as_small_ones_do() {
    fn check(policy: impl Policy, weight: u32) {
        let sim = under(policy, 1);
        let hogs = hogs(&sim, [weight, weight / 2]);
        sim.run_to(30);
        assert_near(hogs.each_ref().map(Hog::take), [20, 10], 1);
    }
    for weight in [2, 2_000_000, 200_000_000, u32::MAX] {
        for quantum in [ms(1), Duration::from_micros(1)] {
            check(Stride::new().quantum(quantum), weight);
            check(RealRate::new().quantum(quantum), weight);
        }
    }
}

#[test]
fn under_real_rate_a_full_mailbox_adds_to_the_greatest_weight() -> Outcome {
    let sim = under(RealRate::new(), 1);
    let [hog] = hogs(&sim, [u32::MAX]);
    let port = sim.worker(sim.thread("stage").weight(u32::MAX).capacity(4), 1000);
    (0..4).try_for_each(|_| port.send("job").try_now())?;
    sim.run_to(130);
    assert_near([hog.take()], [2], 1);
    Ok(())
}
