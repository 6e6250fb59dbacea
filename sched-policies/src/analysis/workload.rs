//! The fixed-point iteration that the tests share, and the limit on it.

use super::Task;

/// The tests take pseudo-polynomial time, which near full load can mean years. A step is one task's
/// part in one sum.
const MAX_STEPS: usize = 50_000_000;

/// The steps that a test has left.
pub(super) struct Effort(usize);

impl Effort {
    pub(super) fn new() -> Effort {
        Effort(MAX_STEPS)
    }

    /// `None` once there are too few.
    pub(super) fn spend(&mut self, steps: usize) -> Option<()> {
        let left = self.0.checked_sub(steps + 1);
        self.0 = left.unwrap_or(0);
        left.map(drop)
    }

    /// How long one processor takes over `work` while the tasks `ahead` take all that they can.
    /// It is known to be no less than `at_least`. `None` if steps or bits run out.
    pub(super) fn time_to_serve(
        &mut self,
        work: u64,
        ahead: &[&[Task]],
        at_least: u64,
    ) -> Option<u64> {
        let mut time = at_least.max(work).max(1);
        loop {
            let mut needed = work;
            for tasks in ahead {
                self.spend(tasks.len())?;
                for task in *tasks {
                    let jobs = time.checked_add(task.jitter)?.div_ceil(task.period);
                    needed = needed.checked_add(jobs.checked_mul(task.cost)?)?;
                }
            }
            if needed <= time {
                return Some(time);
            }
            time = needed;
        }
    }
}
