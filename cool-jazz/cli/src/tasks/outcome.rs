//! What became of one task's jobs in a run.

use serde::Serialize;

use super::set::Task;

/// Times are in microseconds from the start.
pub(super) struct Outcome<'a> {
    pub(super) task: &'a Task,
    pub(super) horizon: u64,
    /// In order, up to the horizon.
    pub(super) finishes: Vec<u64>,
}

/// The figures by which runs are compared. A job that is overdue at the horizon counts
/// in the worst response too, or the run that starves a task would look best.
#[derive(Clone, Copy, Serialize)]
pub(super) struct Summary {
    pub(super) finished: u64,
    pub(super) missed: u64,
    pub(super) overdue: u64,
    pub(super) worst_response_us: Option<u64>,
}

impl Outcome<'_> {
    pub(super) fn released(&self) -> u64 {
        self.task.jobs_before(self.horizon)
    }

    /// From each finished job's release to its finish.
    pub(super) fn responses(&self) -> impl Iterator<Item = u64> {
        self.finishes.iter().zip(0..).map(|(finish, job)| finish - self.task.release(job))
    }

    pub(super) fn finished_late(&self) -> usize {
        self.responses().filter(|&response| response > self.task.deadline).count()
    }

    /// The jobs that are due by the horizon and have not finished.
    pub(super) fn overdue(&self) -> u64 {
        let due = self.task.jobs_before((self.horizon + 1).saturating_sub(self.task.deadline));
        due.min(self.released()).saturating_sub(self.finishes.len() as u64)
    }

    pub(super) fn summary(&self) -> Summary {
        let (finished, overdue) = (self.finishes.len() as u64, self.overdue());
        let waiting = (overdue > 0).then(|| self.horizon - self.task.release(finished));
        Summary {
            finished,
            missed: self.finished_late() as u64,
            overdue,
            worst_response_us: self.responses().chain(waiting).max(),
        }
    }
}
