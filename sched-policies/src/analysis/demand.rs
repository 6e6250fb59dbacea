//! The processor demand test of Baruah, Rosier and Howell, searched from the top down as by Zhang
//! and Burns.

use std::time::Duration;

use super::load::is_hopeless;
use super::workload::Effort;
use super::{Level, Task, Verdict, by_priority, density_bound, levels};

/// The result of a demand test.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Demand {
    verdict: Verdict,
    excess: Option<(u64, u64)>,
}

impl Demand {
    /// What the test has found.
    pub fn verdict(self) -> Verdict {
        self.verdict
    }

    /// The length of an interval whose jobs may not fit in it, and the time that they need. There is
    /// none if the set fails for its utilisation, or for a job that is too long by itself.
    pub fn excess(self) -> Option<(Duration, Duration)> {
        self.excess.map(|(span, needed)| (Duration::from_nanos(span), Duration::from_nanos(needed)))
    }

    fn plain(verdict: Verdict) -> Demand {
        Demand { verdict, excess: None }
    }
}

/// Tests `tasks` under `edf` on one processor: in no interval may the jobs that are both released
/// and due in it need more than its length. Priorities are ignored.
pub fn edf_demand(tasks: &[Task]) -> Demand {
    match is_hopeless(tasks, 1) {
        true => Demand::plain(Verdict::Unschedulable),
        false => test(&Level { tasks, above: 0 }, &mut Effort::new()),
    }
}

/// Tests `tasks` under `priority-edf` on one processor: the test of [`edf_demand`] for each priority,
/// in the time that higher ones leave.
pub fn priority_edf_demand(tasks: &[Task]) -> Demand {
    if is_hopeless(tasks, 1) {
        return Demand::plain(Verdict::Unschedulable);
    }
    let ((sorted, _), mut effort) = (by_priority(tasks), Effort::new());
    let mut results = levels(&sorted).map(|level| test(&level, &mut effort));
    let failed = results.find(|result| result.verdict != Verdict::Schedulable);
    failed.unwrap_or(Demand::plain(Verdict::Schedulable))
}

fn test(level: &Level<'_>, effort: &mut Effort) -> Demand {
    // This settles a full processor at once, whose busy period may last for ages.
    if level.above == 0 && density_bound(level.tasks, 1) == Verdict::Schedulable {
        return Demand::plain(Verdict::Schedulable);
    }
    search(level, effort).unwrap_or(Demand::plain(Verdict::Unknown))
}

fn search(level: &Level<'_>, effort: &mut Effort) -> Option<Demand> {
    let (above, peers) = level.tasks.split_at(level.above);
    let blocking = peers.iter().map(|task| task.blocking).max().unwrap_or(0);
    let mut limit = effort.time_to_serve(blocking, &[level.tasks], 0)?;
    while let Some(span) = last_deadline(peers, limit) {
        effort.spend(2 * peers.len())?;
        let needed = effort.time_to_serve(demand(peers, span)?, &[above], 0)?;
        if needed > span {
            return Some(Demand { verdict: Verdict::Unschedulable, excess: Some((span, needed)) });
        }
        // Shorter intervals need no more, so all down to `needed` are long enough.
        limit = needed - 1;
    }
    Some(Demand::plain(Verdict::Schedulable))
}

/// The latest deadline up to `limit`, when all tasks start together.
fn last_deadline(tasks: &[Task], limit: u64) -> Option<u64> {
    let last = |task: &Task| Some(limit - limit.checked_sub(task.window())? % task.period);
    tasks.iter().filter_map(last).max()
}

/// The most work that can be both released and due within `span`, and the blocking that it may meet.
fn demand(tasks: &[Task], span: u64) -> Option<u64> {
    let (mut work, mut blocking) = (0_u64, 0);
    for task in tasks.iter().filter(|task| task.window() <= span) {
        let jobs = (span - task.window()) / task.period + 1;
        work = work.checked_add(jobs.checked_mul(task.cost)?)?;
        blocking = task.blocking.max(blocking);
    }
    work.checked_add(blocking)
}
