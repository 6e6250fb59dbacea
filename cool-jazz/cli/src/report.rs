//! A simulated schedule, as a table or as JSON.

use std::array;
use std::io::{self, Write};

use serde::{Serialize, Serializer};
use unicode_width::UnicodeWidthStr;

use crate::task_set::{Task, TaskSet};
use crate::text::printable;

/// What became of one task's jobs.
pub(crate) struct Outcome<'a> {
    pub(crate) task: &'a Task,
    /// In microseconds, in order, up to the horizon.
    pub(crate) finishes: Vec<u64>,
}

impl Outcome<'_> {
    /// From each finished job's release to its finish.
    fn responses(&self) -> impl Iterator<Item = u64> {
        self.finishes.iter().zip(0..).map(|(finish, job)| finish - self.task.release(job))
    }

    fn missed(&self) -> usize {
        self.responses().filter(|&response| response > self.task.deadline).count()
    }
}

pub(crate) fn json(out: &mut impl Write, outcomes: &[Outcome<'_>]) -> io::Result<()> {
    #[derive(Serialize)]
    struct Report<'a> {
        #[serde(serialize_with = "by_name")]
        tasks: &'a [Outcome<'a>],
    }

    #[derive(Serialize)]
    struct Jobs<'a> {
        finish_us: &'a [u64],
        missed: usize,
    }

    fn by_name<S: Serializer>(outcomes: &[Outcome<'_>], to: S) -> Result<S::Ok, S::Error> {
        to.collect_map(outcomes.iter().map(|outcome| {
            (&outcome.task.name, Jobs { finish_us: &outcome.finishes, missed: outcome.missed() })
        }))
    }

    serde_json::to_writer(&mut *out, &Report { tasks: outcomes })?;
    writeln!(out)
}

pub(crate) fn table(
    out: &mut impl Write,
    set: &TaskSet,
    outcomes: &[Outcome<'_>],
) -> io::Result<()> {
    let plural = if set.processors == 1 { "" } else { "s" };
    let load: f64 = set.tasks.iter().map(|task| task.cost as f64 / task.period as f64).sum();
    writeln!(
        out,
        "{} on {} processor{plural} for {} µs, utilisation {load:.2}\n",
        set.policy, set.processors, set.horizon
    )?;

    let heading = ["task", "released", "finished", "missed", "worst response µs", "deadline µs"];
    let mut rows = vec![heading.map(str::to_owned)];
    rows.extend(outcomes.iter().map(|outcome| {
        [
            printable(&outcome.task.name),
            outcome.task.jobs_before(set.horizon).to_string(),
            outcome.finishes.len().to_string(),
            outcome.missed().to_string(),
            outcome.responses().max().map_or("-".to_owned(), |worst| worst.to_string()),
            outcome.task.deadline.to_string(),
        ]
    }));
    let widths: [usize; 6] =
        array::from_fn(|column| rows.iter().map(|row| row[column].width()).max().unwrap_or(0));
    for [name, figures @ ..] in &rows {
        write!(out, "{name}{}", " ".repeat(widths[0] - name.width()))?;
        for (figure, width) in figures.iter().zip(&widths[1..]) {
            write!(out, "  {figure:>width$}")?;
        }
        writeln!(out)?;
    }
    Ok(())
}
