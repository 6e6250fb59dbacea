//! `jazz simulate`: a task set on the runtime's scheduler, with a virtual clock.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use cool_jazz::time::Time;
use cool_jazz::trace::format::{TaskSettings, task_record};
use cool_jazz::trace::{Recorder, Recording};
use serde::Serialize;

use super::outcome::Outcome;
use super::progress::Progress;
use super::set::TaskSet;
use super::workload::{self, Work, Workload};
use super::{OrderedMap, TaskSetArgs, compare, print_json, units};
use crate::table::Table;

/// Fixed, so that ties are broken the same way in every run.
const SEED: u64 = 0;
/// The run pauses this often, to show progress.
const PROGRESS_STEPS: u64 = 1000;

#[derive(Args)]
pub(crate) struct Simulate {
    #[command(flatten)]
    args: TaskSetArgs,

    /// When the run ends, as in 500ms, in place of the file's
    #[arg(long, value_name = "TIME", value_parser = units::horizon)]
    horizon: Option<u64>,

    /// Run it under every policy, and put the results side by side
    #[arg(long, conflicts_with = "policy")]
    compare: bool,

    /// Record every decision, for `jazz why`, `jazz timeline` and `jazz export`
    #[arg(long, value_name = "FILE", conflicts_with = "compare")]
    trace: Option<PathBuf>,
}

impl Simulate {
    pub(crate) fn run(self) -> Result<(), String> {
        let mut set = self.args.load()?;
        set.horizon = self.horizon.or(set.horizon);
        if self.compare {
            return compare::run(&self.args, &set);
        }
        workload::check_size(&set).map_err(|why| self.args.in_file(why))?;
        if let Some(trace) = &self.trace {
            crate::trace::check_not_input(&self.args.file, trace)?;
        }
        let outcomes = simulate_with_trace(&set, &mut Progress::start(), self.trace.as_deref());
        let outcomes = outcomes.map_err(|error| self.args.in_file(error))?;
        if self.args.json { json(&outcomes) } else { table(&set, &outcomes) }
    }
}

pub(super) fn simulate<'a>(
    set: &'a TaskSet,
    progress: &mut Progress,
) -> cool_jazz::Result<Vec<Outcome<'a>>> {
    simulate_with_trace(set, progress, None)
}

fn simulate_with_trace<'a>(
    set: &'a TaskSet,
    progress: &mut Progress,
    trace: Option<&Path>,
) -> cool_jazz::Result<Vec<Outcome<'a>>> {
    if trace.is_some() {
        // Recording empties the file, so first see whether the policy admits the set.
        let dry_run = workload::builder(set)?.simulate(SEED)?;
        Workload::spawn(&dry_run, set, Work::Simulated)?.start(Time::ZERO)?;
    }
    let simulation = workload::builder(set)?.simulate(SEED)?;
    let recording = trace
        .map(|path| Recorder::to_file(path).max_files(1).max_file_size(u64::MAX).start(&simulation))
        .transpose()?;
    let mut workload = Workload::spawn(&simulation, set, Work::Simulated)?;
    workload.start(Time::ZERO)?;
    let (doing, horizon) = (format!("simulating {}", set.policy), set.horizon());
    for step in 1..=PROGRESS_STEPS {
        let elapsed = Duration::from_micros(horizon * step / PROGRESS_STEPS);
        simulation.run_until(Time::ZERO + elapsed)?;
        progress.show(&doing, step, PROGRESS_STEPS);
    }
    recording.map(Recording::finish).transpose()?;
    trace.map(|path| append_settings(set, path)).transpose()?;
    Ok(workload.outcomes())
}

/// Tells `jazz what-if` what the set would give each task under other policies.
fn append_settings(set: &TaskSet, trace: &Path) -> std::io::Result<()> {
    let under = |policy: &str| TaskSet { policy: policy.to_owned(), ..set.clone() }.priorities();
    let (priorities, mut bytes) =
        (under("edf").into_iter().zip(under("fixed-priority")), Vec::new());
    // The threads of a new simulation take their slots in order.
    for (slot, (task, (priority, fixed))) in (0..).zip(set.tasks.iter().zip(priorities)) {
        let [budget, period] = task.reservation();
        bytes.extend(task_record(
            slot,
            TaskSettings { priority, fixed, class: task.class, budget, period },
        ));
    }
    std::fs::File::options().append(true).open(trace)?.write_all(&bytes)
}

fn json(outcomes: &[Outcome<'_>]) -> Result<(), String> {
    #[derive(Serialize)]
    struct Jobs<'a> {
        finish_us: &'a [u64],
        missed: usize,
    }

    let tasks = outcomes
        .iter()
        .map(|it| (&*it.task.name, Jobs { finish_us: &it.finishes, missed: it.finished_late() }));
    print_json(&OrderedMap(vec![("tasks", OrderedMap(tasks.collect()))]))
}

fn table(set: &TaskSet, outcomes: &[Outcome<'_>]) -> Result<(), String> {
    let mut table =
        Table::new(&["task", "released", "finished", "missed", "worst response µs", "deadline µs"]);
    for outcome in outcomes {
        let counts = [outcome.finishes.len(), outcome.finished_late()].map(|it| it as u64);
        let counts = [outcome.released()].into_iter().chain(counts).map(Some);
        let times = [outcome.responses().max(), Some(outcome.task.deadline)];
        table.row(&outcome.task.name, counts.chain(times));
    }
    let (setting, horizon, load) = (set.setting(), set.horizon(), set.utilisation());
    crate::print(|out| {
        write!(out, "{setting} for {horizon} µs, utilisation {load:.2}\n\n{table}")?;
        match outcomes.iter().map(Outcome::overdue).sum::<u64>() {
            0 => Ok(()),
            overdue => writeln!(out, "\nunfinished and overdue at the horizon: {overdue}"),
        }
    })
}
