//! Worst response times under fixed priorities.

use std::time::Duration;

use super::load::{is_overload, is_too_long};
use super::workload::Effort;
use super::{Level, Task, Verdict, by_priority, levels, utilisation};

/// What [`response_times`] has found for one task.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Response {
    time: Option<u64>,
    verdict: Verdict,
}

impl Response {
    const UNKNOWN: Response = Response { time: None, verdict: Verdict::Unknown };

    /// A bound on the time to a job's finish, from the latest that its jitter lets it be released.
    /// There is none under overload, or if the test could not find one.
    pub fn time(self) -> Option<Duration> {
        self.time.map(Duration::from_nanos)
    }

    /// Whether this task keeps its deadline.
    pub fn verdict(self) -> Verdict {
        self.verdict
    }
}

/// The worst response time of each of `tasks` under `fixed-priority`, in the same order.
///
/// On one processor this is the analysis of Audsley and others, with blocking and jitter, and with
/// Lehoczky's for jobs that outlast their period. It is exact for a task that has its priority to
/// itself. On several it is the upper bound of Bertogna and Cirinei.
///
/// Equals are each taken to run ahead of the other. So with all priorities equal, the bounds hold
/// under every policy that leaves no processor idle while a thread is ready.
pub fn response_times(tasks: &[Task], processors: usize) -> Vec<Response> {
    let ((sorted, places), mut effort) = (by_priority(tasks), Effort::new());
    let (mut found, mut load) = (Vec::with_capacity(tasks.len()), 0.0);
    for level in levels(&sorted) {
        let peers = level.above..level.tasks.len();
        load += utilisation(&level.tasks[peers.clone()]);
        if is_overload(load, processors) {
            // One of the equals falls ever further behind, but which is open.
            let is_certain = peers.len() == 1 && processors == 1;
            let verdict = if is_certain { Verdict::Unschedulable } else { Verdict::Unknown };
            found.extend(peers.map(|_| Response { time: None, verdict }));
        } else if processors == 1 {
            found.extend(peers.map(|own| on_one(&level, own, &mut effort)));
        } else {
            found.extend(on_several(&level, &found, processors, &mut effort));
        }
    }
    let mut responses = vec![Response::UNKNOWN; tasks.len()];
    for (mut response, place) in found.into_iter().zip(places) {
        if is_too_long(&tasks[place]) {
            response.verdict = Verdict::Unschedulable;
        }
        responses[place] = response;
    }
    responses
}

/// Follows each job of the longest stretch in which the level keeps the processor busy.
fn on_one(level: &Level<'_>, own: usize, effort: &mut Effort) -> Response {
    let (task, others) = (&level.tasks[own], [&level.tasks[..own], &level.tasks[own + 1..]]);
    let mut worst = 0;
    let mut follow_jobs = || {
        let (mut work, mut finish, mut release) = (task.blocking, 0, 0_u64);
        loop {
            work = work.checked_add(task.cost)?;
            finish = effort.time_to_serve(work, &others, finish)?;
            worst = worst.max(finish.saturating_sub(release));
            release = release.checked_add(task.period)?;
            if finish.checked_add(task.jitter)? <= release {
                return Some(());
            }
        }
    };
    let is_complete = follow_jobs().is_some();
    let has_equals = level.tasks.len() - level.above > 1;
    let verdict = match worst > task.window() {
        false if is_complete => Verdict::Schedulable,
        true if !has_equals => Verdict::Unschedulable,
        _ => Verdict::Unknown,
    };
    Response { time: is_complete.then_some(worst), verdict }
}

/// Each bound takes for granted that the tasks ahead keep theirs, so one failure voids the level and
/// all below it, save those that always find a processor.
fn on_several(
    level: &Level<'_>,
    above: &[Response],
    processors: usize,
    effort: &mut Effort,
) -> Vec<Response> {
    let peers = level.above..level.tasks.len();
    let within = |time| Response { time: Some(time), verdict: Verdict::Schedulable };
    if level.tasks.len() <= processors {
        let alone = |task: &Task| match task.blocked_cost() <= task.own_window() {
            true => within(task.blocked_cost()),
            false => Response::UNKNOWN,
        };
        return level.tasks[peers].iter().map(alone).collect();
    }
    let mut bounds = || {
        effort.spend(level.tasks.len())?;
        let assumed = level.tasks[peers.clone()].iter().map(|task| Some(task.own_window()));
        let known: Vec<_> = above.iter().map(|it| it.time).chain(assumed).collect::<Option<_>>()?;
        let bound = |own| global_bound(level.tasks, &known, own, processors, effort).map(within);
        peers.clone().map(bound).collect::<Option<_>>()
    };
    bounds().unwrap_or_else(|| vec![Response::UNKNOWN; peers.len()])
}

/// A time within which the others cannot keep every processor busy for longer than `own` can spare.
fn global_bound(
    tasks: &[Task],
    responses: &[u64],
    own: usize,
    processors: usize,
    effort: &mut Effort,
) -> Option<u64> {
    let cost = tasks[own].blocked_cost();
    let mut is_enough = |span: u64| {
        effort.spend(tasks.len())?;
        let too_long = u128::from(span.checked_sub(cost)?) + 1;
        let others = tasks.iter().zip(responses).enumerate().filter(|&(other, _)| other != own);
        let work = others.map(|(_, (task, &time))| most_work(task, time, span).min(too_long));
        Some(work.sum::<u128>() < too_long * processors as u128)
    };
    // Any span that is enough is a bound. Bisecting finds one in few steps, if not always the least.
    let (mut low, mut high) = (cost, tasks[own].own_window());
    is_enough(high)?.then_some(())?;
    while low < high {
        let middle = low.midpoint(high);
        if is_enough(middle)? {
            high = middle;
        } else {
            low = middle + 1;
        }
    }
    Some(high)
}

/// The most that `task` can run within `span`: its first job as late as can be, the rest at once.
/// Blocking counts, as whoever blocks it runs in its stead.
fn most_work(task: &Task, response: u64, span: u64) -> u128 {
    let (cost, period) = (u128::from(task.blocked_cost()), u128::from(task.period));
    let reach = u128::from(span) + u128::from(response) + u128::from(task.jitter);
    let reach = reach.saturating_sub(cost);
    (reach / period).saturating_mul(cost).saturating_add(cost.min(reach % period))
}
