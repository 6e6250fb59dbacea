//! Random programs in simulation, with the scheduler audited after every step.
//!
//! `PROPERTY_SEEDS=100000` runs more of them.

mod log;
mod program;
mod schedule;
mod traffic;

use std::ops::Range;
use std::panic::UnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use sched_policies::Time;

use self::program::Program;
use self::schedule::AuditedRun;
use self::traffic::Traffic;
use crate::coverage::Path;
use crate::domain::current;
use crate::workers::Rng;
use crate::{Runtime, policy};

const POLICIES: [&str; 3] = ["priority-edf", "fixed-priority", "edf"];
/// Those that do what few others do: wait for an idle thread, yield at a join, and release a message that has expired.
const RARE_SEEDS: [u64; 4] = [1286, 1640, 1863, 2695];
/// By then a program has ended or is stuck.
const END: Duration = Duration::from_secs(2);
/// Of the order of the programs' work, so that it makes a difference.
const HAND_OFF: Duration = Duration::from_micros(1_500);
const FAST_PATHS: [Path; 4] = [Path::PostFast, Path::NextFast, Path::EndFast, Path::DispatchFast];

#[test]
fn urgencies_follow_the_wait_graph_and_every_message_is_accounted_for() {
    let (mut audits, mut waits) = (0, 0);
    for seed in seeds().chain(RARE_SEEDS) {
        let counts = naming(seed, || run(seed, Duration::ZERO));
        (audits, waits) = (audits + counts.0, waits + counts.1);
    }
    assert!(waits > audits / 2, "the programs seldom wait: {waits} waits in {audits} audits");
}

#[test]
fn the_same_holds_with_a_hand_off_time() {
    seeds().step_by(2).for_each(|seed| _ = naming(seed, || run(seed, HAND_OFF)));
}

#[test]
fn the_plan_and_the_idle_set_see_to_everything_on_time() {
    audit_traffic(Duration::ZERO);
}

#[test]
fn with_a_hand_off_time_no_thread_waits_longer_beside_an_idle_processor() {
    audit_traffic(HAND_OFF);
}

/// An observer keeps a simulation out of fast mode.
#[test]
fn the_fast_paths_change_no_schedule() {
    let log = |seed, is_observed| {
        let mut rng = Rng(seed);
        let simulation = Traffic::builder(&mut rng).stats(is_observed).simulate(seed).unwrap();
        let traffic = Traffic::start(&simulation, &mut rng);
        let is_stalled = simulation.block_on(traffic.client(rng.fork(), usize::MAX)).is_err();
        let is_deadlocked = simulation.run_until(Time::ZERO + END).is_err();
        (traffic.take_log(), is_stalled, is_deadlocked)
    };
    for seed in seeds() {
        let before = FAST_PATHS.map(Path::count);
        let slow = log(seed, true);
        assert_eq!(FAST_PATHS.map(Path::count), before);
        let fast = log(seed, false);
        let first = std::iter::zip(&slow.0, &fast.0).position(|(slow, fast)| slow != fast);
        assert!(slow == fast, "seed {seed} differs at entry {first:?}");
    }
    assert_exercised(&FAST_PATHS);
}

fn audit_traffic(hand_off: Duration) {
    for seed in seeds() {
        naming(seed, || {
            let mut rng = Rng(seed);
            let simulation = Traffic::builder(&mut rng).simulate_with(seed, hand_off).unwrap();
            let (shared, _traffic) = (&simulation.shared, Traffic::start(&simulation, &mut rng));
            current::enter(shared, || {
                AuditedRun::new(shared, seed, hand_off).until(Time::ZERO + END, |_| ())
            });
        });
    }
    assert_exercised(&Path::ALL);
}

fn assert_exercised(paths: &[Path]) {
    let counts: Vec<_> = paths.iter().map(|path| (path, path.count())).collect();
    println!("{counts:?}");
    assert!(
        counts.iter().all(|&(_, count)| count >= seeds().end),
        "some are seldom taken: {counts:?}"
    );
}

fn seeds() -> Range<u64> {
    0..std::env::var("PROPERTY_SEEDS").map_or(300, |seeds| seeds.parse().unwrap())
}

fn naming<T>(seed: u64, test: impl FnOnce() -> T + UnwindSafe) -> T {
    std::panic::catch_unwind(test).unwrap_or_else(|_| panic!("seed {seed} failed"))
}

/// Gives the number of audits, and of the waits that they saw.
fn run(seed: u64, hand_off: Duration) -> (usize, usize) {
    let mut rng = Rng(seed);
    let builder = Runtime::builder().processors(1 + rng.below(4));
    let builder = builder.policy(policy::by_name(POLICIES[rng.below(POLICIES.len())]).unwrap());
    let simulation = builder.simulate_with(seed, hand_off).unwrap();
    let (shared, program) = (simulation.shared.clone(), Program::start(&simulation, &mut rng));
    let (mut run, mut counts) = (AuditedRun::new(&shared, seed, hand_off), (0, 0));
    let mut audit = |is_quiescent| {
        let facts = program.facts();
        counts = (counts.0 + 1, counts.1 + facts.waits.len());
        shared.lock().audit(facts, is_quiescent);
    };
    current::enter(&shared, || {
        for is_last in [false, true] {
            run.until(Time::ZERO + END, &mut audit);
            let left = shared.terminate_all();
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
