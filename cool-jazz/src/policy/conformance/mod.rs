//! Tests that every policy should pass.
//!
//! ```
//! use cool_jazz::policy::{Edf, conformance};
//!
//! conformance::check(Edf::new).unwrap();
//! ```
//!
//! They run seeded workloads on the real scheduler, in simulation, on one to three processors. Threads
//! compute, sleep, yield, send, call, lock and spawn. They are confined, suspended, given new
//! priorities and terminated, and processors come and go. Throughout:
//!
//! - No method panics, and `rank` gives the same answer twice.
//! - `peek` and `pick` agree, and name only threads that are ready and suit the offer.
//! - `preempts` answers for a sleeping thread as it will once that has woken. In real time, that
//!   decides whether its timer interrupts a handler.
//! - All work gets done: no thread is stranded, and none preempt each other for ever.
//! - The alarm stops once there are no threads.
//! - The same workload gets the same schedule.
//!
//! Whether the order is the one that you meant is for your own tests.

mod checker;
mod scenario;

use std::fmt;

use self::checker::Checker;
use self::scenario::{SCENARIOS, Scenario};
use super::Policy;
use crate::Runtime;
use crate::task::TaskBuilder;

const SEEDS: u64 = 3;

/// Puts the policies that `make` gives, a new one for each run, through the [tests](self).
///
/// # Errors
/// The first rule that the policy breaks.
pub fn check<P: Into<Box<dyn Policy>>>(make: impl Fn() -> P) -> Result<(), Violation> {
    check_with(make, |task, _| task)
}

/// As [`check`], for a policy that reads data of its own. `configure` gets each task before it is
/// spawned, with a random number to vary the data by. The policy may refuse some tasks.
///
/// ```
/// use std::time::Duration;
/// use cool_jazz::policy::{Cbs, Reservation, conformance};
///
/// let ms = Duration::from_millis;
/// conformance::check_with(Cbs::new, |task, n| task.custom(Reservation::new(ms(1), ms(4 + n % 20))))
///     .unwrap();
/// ```
///
/// # Errors
/// The first rule that the policy breaks.
pub fn check_with<P: Into<Box<dyn Policy>>>(
    make: impl Fn() -> P,
    configure: impl Fn(TaskBuilder, u64) -> TaskBuilder,
) -> Result<(), Violation> {
    check_all(&|| make().into(), &configure)
}

type Configure<'a> = &'a dyn Fn(TaskBuilder, u64) -> TaskBuilder;

fn check_all(
    make: &dyn Fn() -> Box<dyn Policy>,
    configure: Configure<'_>,
) -> Result<(), Violation> {
    for scenario in SCENARIOS {
        for (processors, seed) in (1..=3).flat_map(|p| (0..SEEDS).map(move |seed| (p, seed))) {
            let run_once = || run(make(), scenario, processors, seed, configure);
            let outcome = run_once().and_then(|picks| match seed > 0 || run_once()? == picks {
                true => Ok(()),
                false => Err("the same workload got two different schedules".to_owned()),
            });
            outcome.map_err(|why| Violation { why, scenario: scenario.name, processors, seed })?;
        }
    }
    Ok(())
}

/// Gives a digest of the schedule.
fn run(
    policy: Box<dyn Policy>,
    scenario: &Scenario,
    processors: usize,
    seed: u64,
    configure: Configure<'_>,
) -> Result<u64, String> {
    let (checker, findings) = Checker::new(policy);
    let simulation = Runtime::builder().policy(checker).processors(processors).simulate(seed);
    let simulation = simulation.map_err(|error| error.to_string())?;
    let outcome = scenario.run(&simulation, seed, configure);
    let mut findings = findings.lock();
    match findings.violation.take() {
        Some(violation) => Err(violation),
        None => outcome.map(|()| findings.digest()).map_err(|error| error.to_string()),
    }
}

/// A rule that a policy has broken, and the workload in which it did.
#[derive(Clone)]
pub struct Violation {
    why: String,
    scenario: &'static str,
    processors: usize,
    seed: u64,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Violation { why, scenario, processors, seed } = self;
        write!(f, "{why} (while {scenario}; processors: {processors}, seed: {seed})")
    }
}

/// As `Display`, since this is what a failed test shows.
impl fmt::Debug for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Violation {}
