//! `jazz what-if`: the recorded work, replayed under other settings.

mod complete;
mod extract;
mod perform;
mod report;
mod script;
mod settings;
mod simulate;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use clap::Args;
use cool_jazz::trace::format::Reader;
use cool_jazz::{Runtime, policy};

use self::report::Report;
use self::script::Script;
use self::settings::Settings;
use crate::trace::{self, Tally, Trace, Window, quoted};

const ADAPTS: &str = "A replay does the work that was recorded. If the program adapts, as by shedding frames, it would do other work, \
    which the replay cannot know.";

#[derive(Args)]
pub(crate) struct WhatIf {
    /// A recorded trace
    #[arg(value_name = "TRACE")]
    input: PathBuf,

    /// The policy, with any parameters [default: the recorded one, or every built-in one if nothing else is changed]
    #[arg(long, value_name = "P")]
    policy: Option<String>,

    /// How many processors there are
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=4096))]
    processors: Option<u16>,

    /// Give the threads of a name, and their messages, this priority
    #[arg(long, value_name = "THREAD=N", value_parser = change::<i32>)]
    priority: Vec<(String, i32)>,

    /// Give the threads of a name this weight
    #[arg(long, value_name = "THREAD=N", value_parser = change::<std::num::NonZeroU32>)]
    weight: Vec<(String, std::num::NonZeroU32)>,

    /// Multiply the computing of the threads of a name by this
    #[arg(long, value_name = "THREAD=FACTOR", value_parser = factor)]
    cost: Vec<(String, f64)>,

    /// Write the predicted run, for `jazz why` and `jazz timeline`
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl WhatIf {
    pub(crate) fn run(self) -> Result<(), String> {
        let in_file = |why: &dyn std::fmt::Display| format!("{}: {why}", self.input.display());
        self.trace.iter().try_for_each(|output| trace::check_not_input(&self.input, output))?;
        self.policy
            .iter()
            .try_for_each(|name| policy::by_name(name).map(drop).map_err(|why| why.to_string()))?;
        let (bytes, _) = trace::read(&self.input, Window::default())?;
        let (recorded, own, mut caveats) = Trace::parse(&bytes)
            .map(|trace| (trace.tally(), trace.policy.to_owned(), trace.caveats()))
            .map_err(|why| in_file(&why))?;
        let script = Arc::new(extract::all(Reader::new(&bytes).map_err(|why| in_file(&why))?));
        drop(bytes);
        self.check_names(&script).map_err(|why| in_file(&why))?;
        caveats.extend(caveats_of(&script));

        let is_known = policy::names().any(|name| name == own);
        let is_one = self.policy.is_some()
            || self.processors.is_some()
            || self.changes().next().is_some()
            || self.trace.is_some();
        let chosen = match &self.policy {
            None if !is_known && is_one => {
                return Err(in_file(&format!(
                    "its policy {} is not built in, so choose one with --policy",
                    quoted(&own)
                )));
            }
            chosen => chosen.as_deref().unwrap_or(&own),
        };
        let names = if is_one { vec![chosen] } else { policy::names().collect() };
        let processors = self.processors.map_or(script.processors.max(1), usize::from);
        let folder = tempfile::tempdir()
            .map_err(|why| format!("cannot make a folder for the replay: {why}"))?;
        let predict = |(number, name): (usize, &str)| {
            let scratch = folder.path().join(number.to_string());
            let prediction =
                self.predict(&script, (name, processors), &scratch).map_err(|why| why.to_string());
            if let Some(output) = self.trace.as_ref().filter(|_| prediction.is_ok()) {
                std::fs::copy(&scratch, output)
                    .map_err(|why| format!("cannot write {}: {why}", output.display()))?;
            }
            let _ = std::fs::remove_file(scratch);
            // Among several, a policy that refuses the work is only a row.
            if is_one { prediction.map(Ok).map_err(|why| in_file(&why)) } else { Ok(prediction) }
        };
        let predictions =
            names.iter().copied().enumerate().map(predict).collect::<Result<Vec<_>, String>>()?;
        let rows = Vec::from_iter(names.into_iter().zip(predictions));
        let report = Report {
            recorded,
            own: &own,
            chosen,
            recorded_on: script.processors,
            processors,
            rows,
            caveats,
        };
        crate::print(
            |out| if self.json { writeln!(out, "{}", report.json()) } else { report.write(out) },
        )
    }

    fn changes(&self) -> impl Iterator<Item = &str> {
        let names = self.priority.iter().map(|it| &it.0).chain(self.weight.iter().map(|it| &it.0));
        names.chain(self.cost.iter().map(|it| &it.0)).map(String::as_str)
    }

    fn check_names(&self, script: &Script) -> Result<(), String> {
        let names =
            std::collections::BTreeSet::from_iter(script.threads.iter().map(|it| it.name.as_str()));
        let Some(unknown) = self.changes().find(|name| !names.contains(name)) else {
            return Ok(());
        };
        let some = Vec::from_iter(names.iter().take(40).map(|it| quoted(it)));
        Err(format!("no thread is named {}; there are {}", quoted(unknown), some.join(", ")))
    }

    fn predict(
        &self,
        script: &Arc<Script>,
        (name, processors): (&str, usize),
        trace: &Path,
    ) -> cool_jazz::Result<Tally> {
        fn last<T: Copy>(changes: &[(String, T)], name: &str) -> Option<T> {
            changes.iter().rfind(|it| it.0 == name).map(|it| it.1)
        }

        let policy = policy::by_name(name)?;
        let settings = script.threads.iter().map(|thread| {
            let mut settings = Settings::recorded(thread, policy.name());
            settings.forced_priority = last(&self.priority, &thread.name);
            settings.weight = last(&self.weight, &thread.name).map_or(settings.weight, Into::into);
            settings.cost_factor = last(&self.cost, &thread.name).unwrap_or(1.0);
            settings
        });
        let settings = settings.collect();
        simulate::predict(
            Runtime::builder().policy(policy).processors(processors),
            script,
            settings,
            trace,
        )
    }
}

fn caveats_of(script: &Script) -> Vec<String> {
    let is_old = script.threads.iter().any(|it| it.facts.weight.is_none());
    let old = "The trace is from a release that recorded no weights, tickers or wakes, so the replay is rough.";
    let is_task_set = script.threads.iter().all(|it| it.facts.task.is_some());
    [is_old.then_some(old), (!is_task_set).then_some(ADAPTS)]
        .into_iter()
        .flatten()
        .map(str::to_owned)
        .collect()
}

fn change<T: FromStr<Err: std::fmt::Display>>(text: &str) -> Result<(String, T), String> {
    let (name, value) =
        text.rsplit_once('=').ok_or("give a thread's name, then = and the value")?;
    Ok((name.to_owned(), value.trim().parse().map_err(|why| format!("{why}"))?))
}

fn factor(text: &str) -> Result<(String, f64), String> {
    let within = |it: &(String, f64)| (0.0..=1e6).contains(&it.1);
    Some(change(text)?).filter(within).ok_or_else(|| "a factor is from 0 to 1000000".to_owned())
}
