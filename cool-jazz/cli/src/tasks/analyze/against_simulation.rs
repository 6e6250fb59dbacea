//! The analysis of seeded random sets, held against what the scheduler does with them.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::{Value, json};

use super::{Report, Verdict};
use crate::tasks::document;
use crate::tasks::progress::Progress;
use crate::tasks::set::TaskSet;
use crate::tasks::simulate::simulate;

/// Every period divides it.
const HYPERPERIOD: u64 = 60_000;
const PERIODS: [u64; 8] = [3_000, 4_000, 5_000, 6_000, 10_000, 15_000, 20_000, 30_000];

struct Rng(u64);

impl Rng {
    fn below(&mut self, bound: u64) -> u64 {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.0 >> 33) % bound
    }
}

/// Times are coarse, so that ties and jobs that end just at their deadline are common.
fn random_set(rng: &mut Rng, policy: &str) -> Value {
    let processors = [1, 1, 2, 3][rng.below(4) as usize];
    let (count, percent) = (processors + 1 + rng.below(4), processors * (15 + rng.below(90)));
    let (deadlines, has_offsets, levels) = (rng.below(3), rng.below(3) == 0, 1 + rng.below(20));
    let task = |_| {
        let period = PERIODS[rng.below(8) as usize];
        let cost = (period * percent * (50 + rng.below(100)) / count / 10_000).div_ceil(250) * 250;
        let deadline = match deadlines {
            0 => period,
            reach => cost + rng.below(reach * period / 250) * 250,
        };
        let offset = if has_offsets { rng.below(period / 250) * 250 } else { 0 };
        json!({"period_us": period, "cost_us": cost, "deadline_us": deadline, "offset_us": offset,
               "priority": rng.below(levels), "weight": 1 + rng.below(4),
               "budget_us": if rng.below(8) == 0 { cost / 2 } else { cost },
               "class": (["real-time", "system", "time-sharing"][rng.below(3) as usize])})
    };
    let tasks: Vec<_> = (0..count).map(task).collect();
    json!({"policy": policy, "processors": processors, "horizon_us": 3 * HYPERPERIOD, "tasks": tasks})
}

/// Gives the verdict, and whether a job missed.
fn check(text: &str) -> Option<(Verdict, bool)> {
    let set = document::parse(text, Path::new("")).and_then(|root| TaskSet::read(&root));
    let set = set.unwrap_or_else(|error| panic!("{}", error.why));
    let report = Report::of(&set);
    let outcomes = match simulate(&set, &mut Progress::start()) {
        Ok(outcomes) => outcomes,
        Err(error) => {
            assert!(error.to_string().contains("refused"), "{error}: {text}");
            assert_ne!(report.verdict, Verdict::Schedulable, "{text}");
            return None;
        }
    };
    let mut priorities = set.priorities();
    priorities.sort_unstable();
    let is_exact = set.processors == 1
        && set.tasks.iter().all(|task| task.offset == 0)
        && (set.policy == "edf"
            || set.policy == "fixed-priority" && priorities.windows(2).all(|it| it[0] != it[1]));
    for (outcome, (name, bound)) in outcomes.iter().zip(&report.tasks.0) {
        let seen = outcome.summary();
        assert!(bound.verdict != Verdict::Schedulable || seen.missed == 0, "{name} of {text}");
        if bound.response_us.is_some() {
            assert!(seen.worst_response_us <= bound.response_us, "{name} of {text}");
            let is_tight = is_exact && set.policy != "edf";
            assert!(!is_tight || seen.worst_response_us == bound.response_us, "{name} of {text}");
        }
    }
    let has_missed = outcomes.iter().any(|outcome| outcome.summary().missed > 0);
    match report.verdict {
        Verdict::Schedulable => assert!(!has_missed, "{text}"),
        // An overload with distant deadlines may take longer than the horizon to show.
        Verdict::Unschedulable => assert!(has_missed || set.utilisation() > 1.0, "{text}"),
        _ => assert!(!is_exact, "{text}"),
    }
    Some((report.verdict, has_missed))
}

#[test]
fn no_set_that_passes_misses_and_the_exact_tests_are_exact() {
    for policy in cool_jazz::policy::names() {
        let has_own_test = matches!(policy, "edf" | "fixed-priority" | "priority-edf" | "cbs");
        let (sets, mut rng) = (if has_own_test { 400 } else { 100 }, Rng(5));
        let mut seen = BTreeMap::new();
        for _ in 0..sets {
            let kind = match check(&random_set(&mut rng, policy).to_string()) {
                Some((Verdict::Schedulable, _)) => "passed",
                Some((_, false)) => "neither",
                _ => "failed",
            };
            *seen.entry(kind).or_insert(0) += 1;
        }
        assert!(seen["passed"] > sets / 20 && seen["failed"] > sets / 20, "{policy}: {seen:?}");
    }
}
