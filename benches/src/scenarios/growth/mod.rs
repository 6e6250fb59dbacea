//! Whether an item costs more when there are more of them. The value is the worst pattern's cost for
//! one item among 100,000 over that among 10,000, and each pattern's ratio is an extra key.
//!
//! A cost is the CPU time of a whole pattern in a fresh process, from making its items to their end.
//! `PATTERN=lock` chooses the patterns whose names contain that. With `ITEMS=100000` and `--once`, the
//! one of exactly that name runs in this process, as a profiler needs.

pub(super) mod bulk;
mod io;
mod locks;
mod mailboxes;
mod pattern;
mod tasks;
mod timers;

use std::time::Duration;

use self::pattern::{Pattern, chosen, chosen_here};
use crate::kernel;
use crate::measure::nanos_each;
use crate::runtimes::Runtime;
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static GROWTH: Scenario = Scenario {
    name: "growth",
    about: "an item among 100,000 over one among 10,000; the worst pattern of those named $PATTERN",
    unit: "times",
    entries: &[Entry::new(Runtime::CoolJazz, on_jazz).only_on(1).self_limited()],
    targets: &[Target::AtMost(2.5)],
};

const ROUNDS: usize = 3;
const LIMIT: Duration = Duration::from_secs(5);
/// The ratio of a pattern that did not end within the limit.
const GAVE_UP: f64 = 1000.0;

fn patterns() -> Vec<Pattern> {
    [
        tasks::patterns(),
        locks::patterns(),
        mailboxes::patterns(),
        timers::patterns(),
        io::patterns(),
    ]
    .concat()
}

fn on_jazz(processors: usize) -> Sample {
    if let Some((pattern, items)) = chosen_here(patterns()) {
        let runtime = pattern.runtime(processors);
        let before = kernel::cpu_time();
        // With no preemption, what one step makes is all there before any of it runs.
        let driver = runtime.task("driver").preemptible(false).spawn((pattern.run)(items));
        driver.unwrap().blocking().unwrap();
        return nanos_each(kernel::cpu_time() - before, items as u64);
    }
    eprintln!("{:<32} {:>10} {:>10} {:>7}", "ns an item", "few", "many", "ratio");
    chosen(patterns()).fold(Sample::new(0.0), |sample, pattern| {
        let [few, many] = best_costs(&pattern, processors);
        let ratio = few.zip(many).map_or(GAVE_UP, |(few, many)| many / few);
        let [few, many] =
            [few, many].map(|it| it.map_or("gave up".into(), |it| format!("{it:.0}")));
        eprintln!("{:<32} {few:>10} {many:>10} {ratio:>7.2}", pattern.name);
        Sample { value: sample.value.max(ratio), ..sample }.with(&pattern.name, ratio)
    })
}

/// The least cost of an item among few, and among many, if any round ended in time.
fn best_costs(pattern: &Pattern, processors: usize) -> [Option<f64>; 2] {
    let mut best = [None; 2];
    for _ in 0..ROUNDS {
        for (best, items) in best.iter_mut().zip([pattern.items / 10, pattern.items]) {
            let cost = pattern.in_child(&GROWTH, items, processors, LIMIT).map(|it| it.value);
            *best = best.iter().copied().chain(cost).reduce(f64::min);
        }
        if best.contains(&None) {
            break;
        }
    }
    best
}
