//! Schedulability tests: whether periodic tasks meet their deadlines, however they are phased.
//!
//! | Policy | One processor | Several |
//! |---|---|---|
//! | `fixed-priority` | [`response_times`], exact | [`response_times`], sufficient |
//! | `edf` | [`edf_demand`], exact | [`density_bound`], sufficient |
//! | `priority-edf` | [`priority_edf_demand`] | Either of those above |
//!
//! A task's jobs run in order, preemption costs nothing, and a period is only the least time between
//! releases. Every test gives up with [`Verdict::Unknown`] after a fixed number of steps.
//!
//! ```
//! use std::time::Duration;
//! use sched_policies::analysis::{self, Task, Verdict};
//!
//! let ms = Duration::from_millis;
//! let tasks = [Task::new(ms(2), ms(5)).priority(2), Task::new(ms(4), ms(7)).priority(1)];
//! assert_eq!(analysis::edf_demand(&tasks).verdict(), Verdict::Schedulable);
//! let video = analysis::response_times(&tasks, 1)[1];
//! assert_eq!((video.time(), video.verdict()), (Some(ms(8)), Verdict::Unschedulable));
//! ```

mod demand;
mod load;
mod response;
mod workload;

use std::fmt;
use std::time::Duration;

pub use demand::{Demand, edf_demand, priority_edf_demand};
pub use load::{density_bound, utilisation};
pub use response::{Response, response_times};

use crate::time::saturating_nanos;

/// A job that recurs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Task {
    // In nanoseconds.
    cost: u64,
    period: u64,
    deadline: u64,
    blocking: u64,
    jitter: u64,
    priority: i32,
}

impl Task {
    /// A task that computes for up to `cost` once a `period`.
    ///
    /// # Panics
    /// If either is zero.
    #[track_caller]
    pub fn new(cost: Duration, period: Duration) -> Task {
        assert!(!cost.is_zero() && !period.is_zero(), "a task's cost and period must not be zero");
        let (cost, period) = (saturating_nanos(cost), saturating_nanos(period));
        Task { cost, period, deadline: period, blocking: 0, jitter: 0, priority: 0 }
    }

    /// Sets how long after the start of its period a job is due. The default is the period.
    #[must_use]
    pub fn deadline(self, deadline: Duration) -> Task {
        Task { deadline: saturating_nanos(deadline), ..self }
    }

    /// Sets its priority. Higher is more urgent; the default is 0.
    #[must_use]
    pub fn priority(self, priority: i32) -> Task {
        Task { priority, ..self }
    }

    /// Sets the longest that less urgent work can hold up a job, in all, as by holding locks that
    /// it or more urgent tasks need. The default is zero.
    #[must_use]
    pub fn blocking(self, blocking: Duration) -> Task {
        Task { blocking: saturating_nanos(blocking), ..self }
    }

    /// Sets how long after the start of its period a job may be released. The default is zero.
    #[must_use]
    pub fn jitter(self, jitter: Duration) -> Task {
        Task { jitter: saturating_nanos(jitter), ..self }
    }

    /// The least time from a job's release to its deadline.
    fn window(&self) -> u64 {
        self.deadline.saturating_sub(self.jitter)
    }

    /// The least time from a job's release to its deadline or the next release.
    fn own_window(&self) -> u64 {
        self.deadline.min(self.period).saturating_sub(self.jitter)
    }

    fn blocked_cost(&self) -> u64 {
        self.cost.saturating_add(self.blocking)
    }
}

/// What a test has found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// No job can miss its deadline.
    Schedulable,
    /// With the worst phasing, blocking and jitter, a job misses.
    Unschedulable,
    /// The test proves neither.
    Unknown,
}

impl Verdict {
    /// The verdict on a whole whose parts have `verdicts`.
    pub fn of_all(verdicts: impl IntoIterator<Item = Verdict>) -> Verdict {
        verdicts.into_iter().fold(Verdict::Schedulable, |whole, part| match (whole, part) {
            (Verdict::Unschedulable, _) | (_, Verdict::Schedulable) => whole,
            _ => part,
        })
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Verdict::Schedulable => "schedulable",
            Verdict::Unschedulable => "unschedulable",
            Verdict::Unknown => "unknown",
        })
    }
}

/// Some tasks of one priority, and all that are more urgent.
struct Level<'a> {
    /// The more urgent tasks, and then this level's.
    tasks: &'a [Task],
    above: usize,
}

/// The levels of `sorted`, which has the most urgent task first.
fn levels(sorted: &[Task]) -> impl Iterator<Item = Level<'_>> {
    sorted.chunk_by(|a, b| a.priority == b.priority).scan(0, |above, peers| {
        let level = Level { tasks: &sorted[..*above + peers.len()], above: *above };
        *above += peers.len();
        Some(level)
    })
}

/// The tasks with the most urgent first, and where each was.
fn by_priority(tasks: &[Task]) -> (Vec<Task>, Vec<usize>) {
    let mut places: Vec<_> = (0..tasks.len()).collect();
    places.sort_by_key(|&place| std::cmp::Reverse(tasks[place].priority));
    (places.iter().map(|&place| tasks[place]).collect(), places)
}
