//! The rows of a scenario, and their interleaved repeats within its time.

use std::fmt;
use std::num::NonZeroUsize;
use std::time::Duration;

use crate::repeat::Outcome;
use crate::runtimes::Runtime;
use crate::scenario::{Entry, Sample, Scenario};

const REPEATS: usize = 5;
/// No repeat starts unless it is expected to end within this time of the scenario's start.
const PLANNED: Duration = Duration::from_secs(37);
/// Whatever still runs at this time is ended.
const CUT_OFF: Duration = Duration::from_millis(39_500);
const STARVED_AFTER: Duration = Duration::from_secs(10);

/// One runtime on one number of processors.
pub(crate) struct Row {
    pub(crate) entry: &'static Entry,
    pub(crate) processors: usize,
    pub(crate) samples: Vec<Sample>,
    /// The outcome, other than a measurement, that put an end to the row's repeats.
    pub(crate) ending: Option<Outcome>,
    /// Whether a target rests on the row. The others give up repeats when time is short.
    essential: bool,
    latest_took: Duration,
}

impl Row {
    /// The scenario's rows for these runtimes, or for all if none is named.
    pub(crate) fn choose(scenario: &Scenario, runtimes: &[Runtime], counts: &[usize]) -> Vec<Self> {
        let mut rows = Vec::new();
        for &processors in counts {
            for entry in scenario.entries.iter().filter(|entry| entry.runs_on(processors)) {
                let runtime = entry.runtime;
                if runtimes.is_empty() || runtimes.contains(&runtime) {
                    let essential = runtime == Runtime::CoolJazz
                        || scenario.targets.iter().any(|target| target.peer() == Some(runtime));
                    rows.push(Self {
                        entry,
                        processors,
                        samples: Vec::new(),
                        ending: None,
                        essential,
                        latest_took: Duration::ZERO,
                    });
                }
            }
        }
        rows
    }

    /// Nothing if any repeat went wrong, since a median of the rest would flatter the row.
    pub(crate) fn median(&self) -> Option<Sample> {
        Sample::median(&self.samples).filter(|_| self.ending.is_none())
    }

    /// A peer that starves is a finding; anything else that goes wrong is a fault.
    pub(crate) fn is_failure(&self) -> bool {
        match self.ending {
            Some(Outcome::Failed(_)) => true,
            Some(Outcome::Starved) => self.entry.runtime == Runtime::CoolJazz,
            _ => false,
        }
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} on {}", self.entry.runtime, self.processors)
    }
}

/// Repeats the rows in turn. `repeat` is given a time limit, and tells how long it took.
pub(crate) fn run(
    rows: &mut [Row],
    exact_repeats: Option<NonZeroUsize>,
    mut repeat: impl FnMut(&Row, Duration) -> (Outcome, Duration),
) {
    let timed = exact_repeats.is_none();
    let mut spent = Duration::ZERO;
    for rounds_left in (1..=exact_repeats.map_or(REPEATS, NonZeroUsize::get)).rev() {
        let cost = |essential| -> Duration {
            let going =
                rows.iter().filter(|row| row.essential == essential && row.ending.is_none());
            going.map(|row| row.latest_took).sum()
        };
        if timed && spent + cost(true) > PLANNED {
            return;
        }
        let all = !timed || spent + cost(true) * rounds_left as u32 + cost(false) <= PLANNED;
        let mut round: Vec<_> =
            rows.iter_mut().filter(|row| row.ending.is_none() && (all || row.essential)).collect();
        // On a slow machine even the first round may be cut off.
        round.sort_by_key(|row| !row.essential);
        for row in round {
            let left = if timed { CUT_OFF.saturating_sub(spent) } else { Duration::MAX };
            let limit =
                if row.entry.is_self_limited { Duration::MAX } else { left.min(STARVED_AFTER) };
            let outcome;
            (outcome, row.latest_took) = repeat(row, limit);
            spent += row.latest_took;
            match outcome {
                Outcome::Measured(sample) => row.samples.push(sample),
                // It was the scenario's time that ran out, which says nothing about this row.
                Outcome::Starved if left < STARVED_AFTER => return,
                ending => row.ending = Some(ending),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtimes::Runtime::{CoolJazz, Smol, Tokio};
    use crate::scenario::Target;

    const fn entry(runtime: Runtime) -> Entry {
        Entry::new(runtime, |_| unreachable!("the tests stand in for the repeats"))
    }

    static SCENARIO: Scenario = Scenario {
        name: "test",
        about: "",
        unit: "ns",
        entries: &[entry(CoolJazz), entry(Tokio), entry(Smol)],
        targets: &[Target::Times(1.0, Tokio)],
    };

    /// Runs rows whose repeats take these seconds, and gives the initials of the runtimes in the
    /// order that they ran.
    fn play(seconds: [u64; 3], exact_repeats: usize) -> (String, Vec<Row>, Duration) {
        let mut rows = Row::choose(&SCENARIO, &[], &[1]);
        let (mut order, mut spent) = (String::new(), Duration::ZERO);
        run(&mut rows, NonZeroUsize::new(exact_repeats), |row, limit| {
            let index = SCENARIO.entries.iter().position(|e| e.runtime == row.entry.runtime);
            let needs = Duration::from_secs(seconds[index.unwrap()]);
            order.push_str(&row.to_string()[..1]);
            spent += needs.min(limit);
            let measured = Outcome::Measured(Sample::new(1.0));
            if needs > limit { (Outcome::Starved, limit) } else { (measured, needs) }
        });
        (order, rows, spent)
    }

    #[test]
    fn rows_take_turns_five_times() {
        assert_eq!(play([1, 1, 1], 0).0, "ctsctsctsctscts");
    }

    #[test]
    fn rows_that_no_target_rests_on_give_up_repeats_first() {
        assert_eq!(play([2, 2, 8], 0).0, "ctsctsctctct");
        assert_eq!(play([6, 6, 8], 0).0, "ctsct");
    }

    #[test]
    fn an_exact_number_of_repeats_takes_what_it_takes() {
        assert_eq!(play([9, 9, 9], 3).0, "ctsctscts");
    }

    #[test]
    fn a_starved_row_is_not_repeated_and_only_ours_is_a_failure() {
        let (order, rows, spent) = play([99, 1, 99], 0);
        assert_eq!((order.as_str(), spent.as_secs()), ("ctstttt", 25));
        assert_eq!(rows[2].ending, Some(Outcome::Starved));
        assert_eq!(rows.iter().map(Row::is_failure).collect::<Vec<_>>(), [true, false, false]);
    }

    #[test]
    fn a_row_cut_off_by_the_scenarios_time_is_not_called_starved() {
        let mut rows = Row::choose(&SCENARIO, &[], &[1, 2]);
        let mut spent = Duration::ZERO;
        run(&mut rows, None, |_, limit| {
            spent += limit;
            (Outcome::Starved, limit)
        });
        assert_eq!(spent, CUT_OFF);
        let starved: Vec<_> =
            rows.iter().filter(|row| row.ending.is_some()).map(Row::to_string).collect();
        assert_eq!(starved, ["cool-jazz on 1", "tokio on 1", "cool-jazz on 2"]);
    }
}
