//! `jazz run`: a task set on real processors, beside what the simulation predicts.

use std::io::Write;
use std::thread;
use std::time::Duration;

use clap::Args;
use cool_jazz::Grant;
use rustix::time::ClockId;
use serde::Serialize;

use super::compare::summaries;
use super::outcome::{Outcome, Summary};
use super::progress::Progress;
use super::set::TaskSet;
use super::simulate::simulate;
use super::workload::{self, Work, Workload};
use super::{OrderedMap, TaskSetArgs, print_json, units};
use crate::table::Table;

const SECOND: u64 = 1_000_000;
const MAX_HORIZON: u64 = 3600 * SECOND;
/// Time to start every ticker before the first release.
const START_DELAY: Duration = Duration::from_millis(100);
const POLL_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Args)]
pub(crate) struct Run {
    #[command(flatten)]
    args: TaskSetArgs,

    /// How long to run, as in 10s, in place of the file's horizon
    #[arg(long, value_name = "TIME", value_parser = units::horizon)]
    horizon: Option<u64>,
}

#[derive(Serialize)]
struct Report<'a> {
    predicted: OrderedMap<'a, Summary>,
    measured: OrderedMap<'a, Summary>,
    /// Why the two may differ more than usual.
    warnings: Vec<String>,
}

impl Run {
    pub(crate) fn run(self) -> Result<(), String> {
        let mut set = self.args.load()?;
        let by_default = || set.horizon().clamp(2 * SECOND, 10 * SECOND);
        set.horizon = Some(self.horizon.or(set.horizon).unwrap_or_else(by_default));
        if set.horizon() > MAX_HORIZON {
            return Err(self.args.in_file("a real run may last an hour; shorten the horizon"));
        }
        workload::check_size(&set).map_err(|why| self.args.in_file(why))?;
        crate::latency::refuse_real_time()?;
        let report = Report::of(&set).map_err(|error| self.args.in_file(error))?;
        if self.args.json { print_json(&report) } else { report.print(&set) }
    }
}

impl<'a> Report<'a> {
    fn of(set: &'a TaskSet) -> cool_jazz::Result<Self> {
        let (mut progress, mut warnings) = (Progress::start(), Vec::new());
        let predicted = simulate(set, &mut progress)?;
        let before = workload::cpu_time(ClockId::ProcessCPUTime);
        let measured = measure(set, &mut progress, &mut warnings)?;
        let used = (workload::cpu_time(ClockId::ProcessCPUTime) - before).as_micros() as u64;
        let needed: u64 = predicted.iter().map(|it| it.finishes.len() as u64 * it.task.cost).sum();
        if let Some(percent @ ..95) = (100 * used).checked_div(needed) {
            warnings.push(format!("other programs left the jobs {percent}% of the time they need"));
        }
        Ok(Self { predicted: summaries(&predicted), measured: summaries(&measured), warnings })
    }

    fn print(&self, set: &TaskSet) -> Result<(), String> {
        let mut table = Table::new(&[
            "task",
            "finished",
            "predicted",
            "missed",
            "predicted",
            "worst response µs",
            "predicted",
            "deadline µs",
        ]);
        let figures = |it: &Summary| [Some(it.finished), Some(it.missed), it.worst_response_us];
        for (index, task) in set.tasks.iter().enumerate() {
            let [measured, predicted] =
                [&self.measured, &self.predicted].map(|tasks| figures(&tasks.0[index].1));
            let pairs = measured.into_iter().zip(predicted).flat_map(<[_; 2]>::from);
            table.row(&task.name, pairs.chain([Some(task.deadline)]));
        }
        let (setting, horizon, load) = (set.setting(), set.horizon(), set.utilisation());
        crate::print(|out| {
            write!(
                out,
                "{setting} for {horizon} µs of real time, utilisation {load:.2}\n\n{table}"
            )?;
            let overdue = [&self.measured, &self.predicted]
                .map(|tasks| tasks.0.iter().map(|it| it.1.overdue).sum::<u64>());
            if overdue != [0, 0] {
                writeln!(
                    out,
                    "\nunfinished and overdue at the horizon: {}, and {} predicted",
                    overdue[0], overdue[1]
                )?;
            }
            self.warnings.iter().try_for_each(|warning| writeln!(out, "\nwarning: {warning}"))
        })
    }
}

fn measure<'a>(
    set: &'a TaskSet,
    progress: &mut Progress,
    warnings: &mut Vec<String>,
) -> cool_jazz::Result<Vec<Outcome<'a>>> {
    let runtime = workload::builder(set)?.build()?;
    let mut workload = Workload::spawn(&runtime, set, Work::Real)?;
    let end = workload.start(runtime.now() + START_DELAY)?;
    while let left = end - runtime.now()
        && !left.is_zero()
    {
        let done = set.horizon().saturating_sub(left.as_micros() as u64);
        progress.show("running", done, set.horizon());
        thread::sleep(left.min(POLL_INTERVAL));
    }
    let (status, cpus) = (runtime.status(), thread::available_parallelism()?.get());
    drop(runtime);
    if cpus < set.processors {
        warnings.push(format!("{} had to share {cpus} of this machine's CPUs", set.machine()));
    }
    if status.preemption != Grant::Granted {
        warnings.push(format!("preemption: {}", status.preemption));
    }
    if status.shortages > 0 {
        warnings.push("at times there were too few kernel threads to preempt a job".to_owned());
    }
    Ok(workload.outcomes())
}
