//! Every feature at once on real processors, while threads are terminated, suspended and made to
//! panic, and runtimes are resized and shut down.
//!
//! `SOAK_SECONDS` sets the length. `SOAK_SEED` repeats a run's choices, though not its timing.

#[path = "../runtime/support.rs"]
#[allow(dead_code, reason = "other test binaries use the rest")]
mod support;

mod chores;
mod client;
mod dice;
mod footprint;
mod ledger;
mod round;
mod sprint;
mod stage;

use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use cool_jazz::{Result, Runtime, policy};
use futures::{AsyncReadExt, FutureExt};

use dice::Dice;
use footprint::Footprint;
use ledger::Ledger;
use round::Round;
use support::{Outcome, watchdog};

/// What may stay allocated once a runtime is gone, as in the pool of stacks and in thread-locals.
const HEAP_SLACK: usize = 64 << 10;
/// What a runtime that lives on may gain, since it keeps the first page of each table.
const BACKLOG_SLACK: usize = 512 << 10;

#[test]
fn every_message_is_accounted_for_and_nothing_leaks() -> Outcome {
    let length = Duration::from_secs(setting("SOAK_SECONDS").unwrap_or(4));
    let seed = setting("SOAK_SEED").unwrap_or(SystemTime::UNIX_EPOCH.elapsed()?.as_micros() as u64);
    // `eprintln!` would be captured, and lost if the watchdog ends the process.
    writeln!(std::io::stderr(), "SOAK_SEED={seed}")?;
    // Planned failures are reported by the thousand, and captured output would be a leak.
    let faults = tracing_subscriber::fmt().with_max_level(tracing::Level::ERROR);
    faults.with_writer(std::io::sink).init();
    // A supervisor would swallow a failed assertion. Planned panics do not come here.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        let _ = writeln!(std::io::stderr(), "{panic}");
        std::process::abort();
    }));

    let mut soak = Soak { dice: Dice::new(seed), ledger: Arc::default(), rounds: 0, hops: 0 };
    start_the_process_poller()?;
    let (start, bare) = (Instant::now(), Footprint::now());
    soak.use_briefly()?;
    let first = bare.wait_for_return();
    let growth = soak.use_for(length / 4)?;
    let (mut runtimes, mut last) = (2, bare.wait_for_return());
    while start.elapsed() < length {
        soak.use_briefly()?;
        if let Some(call) = support::allocator::take_call_under_lock(true) {
            panic!("the allocator was called under the lock:\n{call}");
        }
        (runtimes, last) = (runtimes + 1, bare.wait_for_return());
        assert!(last.heap <= first.heap + HEAP_SLACK, "from {first:?} to {last:?}");
    }
    let Soak { ledger, rounds, hops, .. } = soak;
    println!("{runtimes} runtimes, {rounds} rounds, {hops} short messages, and {ledger}");
    println!("from {first:?} to {last:?}; the long-lived runtime gained {growth} bytes");
    Ok(())
}

/// It lasts for the life of the process, and a wait during a shutdown may be the first to need it.
fn start_the_process_poller() -> Outcome {
    let (mut reader, _writer) = cool_jazz::io::pipe()?;
    assert!(reader.read(&mut [0]).now_or_never().is_none());
    Ok(())
}

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} is {text:?}, not a whole number")))
}

struct Soak {
    dice: Dice,
    ledger: Arc<Ledger>,
    rounds: u64,
    hops: u64,
}

impl Soak {
    /// Builds a runtime of any kind, and ends it in the middle of a round.
    fn use_briefly(&mut self) -> Outcome {
        let dice = &mut self.dice;
        let names: Vec<_> = policy::names().collect();
        let name = if dice.one_in(2) { "priority-edf" } else { dice.pick(&names) };
        let (is_preemptive, is_capped) = (!dice.one_in(5), dice.one_in(5));
        let runtime = Runtime::builder()
            .policy(policy::by_name(name)?)
            .processors(1 + dice.below(3))
            .preemption(is_preemptive)
            .max_activations(if is_capped { 5 } else { 256 })
            .hand_off(Duration::from_micros(*dice.pick(&[0, 100, 100, 2000])))
            .build()?;
        let policy_name = runtime.policy_name();
        for _ in 0..self.dice.below(3) {
            self.play(&runtime, name == "priority-edf" && is_preemptive && !is_capped)?;
        }
        let _watchdog = watchdog();
        let round = Round::begin(&runtime, &self.ledger, self.dice.split())?;
        round.disturb(&runtime, &mut self.dice)?;
        assert_eq!(runtime.policy_name(), policy_name, "the policy was found faulty");
        match self.dice.below(3) {
            0 => drop(runtime),
            // Whatever outstays so short a limit must still end by itself.
            1 => drop(runtime.shutdown(self.dice.micros(3000))),
            _ => {
                // Stages may have saved messages, which the ledger accounts for.
                if let Err(error) = runtime.shutdown(Duration::from_secs(50)) {
                    assert!(error.to_string().starts_with("the shutdown lost messages"), "{error}");
                }
            }
        }
        round.finish();
        self.rounds += 1;
        self.ledger.wait_for_balance();
        Ok(())
    }

    /// Keeps one runtime busy for `length`, and tells how much its heap grew after the first rounds.
    fn use_for(&mut self, length: Duration) -> Result<isize> {
        let (runtime, start) = (Runtime::builder().build()?, Instant::now());
        (0..3).try_for_each(|_| self.play(&runtime, true))?;
        let first = Footprint::now();
        let mut last = first;
        while start.elapsed() < length {
            self.play(&runtime, true)?;
            last = Footprint::now();
            assert!(last.heap <= first.heap + BACKLOG_SLACK, "from {first:?} to {last:?}");
        }
        Ok(last.heap as isize - first.heap as isize)
    }

    /// A round to its natural end, and then a sprint.
    fn play(&mut self, runtime: &Runtime, is_strict: bool) -> Outcome {
        let _watchdog = watchdog();
        let round = Round::begin(runtime, &self.ledger, self.dice.split())?;
        round.disturb(runtime, &mut self.dice)?;
        round.finish();
        self.rounds += 1;
        self.ledger.wait_for_balance();
        self.hops += sprint::run(runtime, &mut self.dice, is_strict)?;
        Ok(())
    }
}
