//! Tests that only add up fractions of a processor.

use super::{Task, Verdict};

/// The sum of cost over period, in processors.
pub fn utilisation(tasks: &[Task]) -> f64 {
    tasks.iter().map(|task| task.cost as f64 / task.period as f64).sum()
}

/// The bound of Goossens, Funk and Baruah for `edf` on any number of processors.
///
/// A task's density is its cost over the shorter of its deadline and its period. On `m` processors
/// nothing misses if the densities add up to at most `m - (m - 1) * largest`. Many sets beyond that
/// are schedulable too, and get [`Verdict::Unknown`]. Blocking counts as cost.
pub fn density_bound(tasks: &[Task], processors: usize) -> Verdict {
    if is_hopeless(tasks, processors) {
        return Verdict::Unschedulable;
    }
    if tasks.iter().any(|task| task.blocked_cost() > task.own_window()) {
        return Verdict::Unknown;
    }
    // A common denominator makes a sum of exactly one come out so. Without one, round up.
    let one = tasks.iter().try_fold(1, |one, task| lcm(one, task.own_window()));
    let one = u128::from(one.unwrap_or(u64::MAX));
    let densities = tasks
        .iter()
        .map(|task| (u128::from(task.blocked_cost()) * one).div_ceil(task.own_window().into()));
    let (sum, largest) = densities.fold((0, 0), |(sum, most), it| (sum + it, it.max(most)));
    let m = processors as u128;
    match tasks.len() <= processors || sum + (m - 1) * largest <= m * one {
        true => Verdict::Schedulable,
        false => Verdict::Unknown,
    }
}

/// Whether no policy could keep the deadlines.
pub(super) fn is_hopeless(tasks: &[Task], processors: usize) -> bool {
    is_overload(utilisation(tasks), processors) || tasks.iter().any(is_too_long)
}

/// The margin is for rounding. An overload within it makes a test run out of steps.
pub(super) fn is_overload(utilisation: f64, processors: usize) -> bool {
    utilisation > processors as f64 * (1.0 + 1e-9)
}

pub(super) fn is_too_long(task: &Task) -> bool {
    task.cost > task.period || task.blocked_cost() > task.window()
}

fn lcm(a: u64, b: u64) -> Option<u64> {
    let (mut divisor, mut rest) = (a, b);
    while rest > 0 {
        (divisor, rest) = (rest, divisor % rest);
    }
    (a / divisor).checked_mul(b)
}
