//! Random programs in simulation, with the scheduler audited after every step.
//!
//! `PROPERTY_SEEDS=100000` runs more of them.

mod log;
mod program;

use std::sync::Arc;
use std::time::Duration;

use sched_policies::Time;

use self::program::Program;
use crate::domain::current;
use crate::workers::{Rng, Simulator};
use crate::{Runtime, policy};

const POLICIES: [&str; 3] = ["priority-edf", "fixed-priority", "edf"];
/// Those that do what few others do: wait for an idle thread, and yield at a join.
const RARE_SEEDS: [u64; 2] = [1286, 1640];
/// By then a program has ended or is stuck.
const END: Duration = Duration::from_secs(2);

#[test]
fn urgencies_follow_the_wait_graph_and_every_message_is_accounted_for() {
    let seeds = std::env::var("PROPERTY_SEEDS").map_or(300, |seeds| seeds.parse().unwrap());
    let (mut audits, mut waits) = (0, 0);
    for seed in (0..seeds).chain(RARE_SEEDS) {
        let counts = std::panic::catch_unwind(|| run(seed));
        let counts = counts.unwrap_or_else(|_| panic!("seed {seed} failed"));
        (audits, waits) = (audits + counts.0, waits + counts.1);
    }
    assert!(waits > audits / 2, "the programs seldom wait: {waits} waits in {audits} audits");
}

/// Gives the number of audits, and of the waits that they saw.
fn run(seed: u64) -> (usize, usize) {
    let mut rng = Rng(seed);
    let builder = Runtime::builder().processors(1 + rng.below(4));
    let builder = builder.policy(policy::by_name(POLICIES[rng.below(POLICIES.len())]).unwrap());
    let simulation = builder.simulate(seed).unwrap();
    let (shared, program) = (simulation.shared.clone(), Program::start(&simulation, &mut rng));
    let (mut simulator, mut counts) = (Simulator::new(seed), (0, 0));
    let mut audit = |is_quiescent| {
        let facts = program.facts();
        counts = (counts.0 + 1, counts.1 + facts.waits.len());
        shared.lock().audit(facts, is_quiescent);
    };
    current::enter(&shared, || {
        for is_last in [false, true] {
            loop {
                while simulator.act(&shared) {
                    audit(false);
                }
                audit(true);
                shared.find_deadlock(false);
                match simulator.next_instant(&shared) {
                    next if next > Time::ZERO + END => break,
                    next => simulator.advance(&shared, next),
                }
                audit(false);
            }
            let left = shared.lock().terminate_all();
            assert!(!is_last || left.is_empty(), "{left:?} have outlived their termination");
        }
    });
    assert!(shared.lock().has_no_waits(), "the wait graph has leaked");
    program.assert_unlocked();
    let log = Arc::clone(&program.log);
    drop((simulation, program));
    log.assert_each_done_once();
    counts
}
