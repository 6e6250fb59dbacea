//! The commands that take a periodic task set. `docs/task-sets.md` describes them and the format.

mod analyze;
mod compare;
mod document;
mod fields;
mod outcome;
mod progress;
mod run;
mod set;
mod simulate;
mod units;
mod workload;

use std::fmt::Display;
use std::path::PathBuf;

use clap::Args;
use clap::builder::RangedU64ValueParser;
use cool_jazz::policy::{self, UnknownPolicy};

pub(crate) use self::analyze::Analyze;
pub(crate) use self::run::Run;
use self::set::{MAX_PROCESSORS, TaskSet};
pub(crate) use self::simulate::Simulate;

/// The arguments that the commands share.
#[derive(Args)]
struct TaskSetArgs {
    /// The task set, in TOML or JSON
    file: PathBuf,

    #[arg(long, value_name = "P", value_parser = known_policy, help = policy_help())]
    policy: Option<String>,

    /// The number of processors, in place of the file's
    #[arg(long, value_name = "N")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::from(1..=MAX_PROCESSORS as u64))]
    processors: Option<usize>,

    /// Print JSON in place of the table
    #[arg(long)]
    json: bool,
}

impl TaskSetArgs {
    fn load(&self) -> Result<TaskSet, String> {
        let text = document::read_text(&self.file).map_err(|why| self.in_file(why))?;
        let set = document::parse(&text, &self.file).and_then(|root| TaskSet::read(&root));
        let mut set = set.map_err(|error| self.in_file(error.with_line(&text)))?;
        set.policy = self.policy.clone().unwrap_or(set.policy);
        set.processors = self.processors.unwrap_or(set.processors);
        Ok(set)
    }

    fn in_file(&self, why: impl Display) -> String {
        format!("{}: {why}", self.file.display())
    }
}

/// Its usual name, with any parameters.
fn known_policy(name: &str) -> Result<String, UnknownPolicy> {
    let parameters = name.find(':').map_or("", |at| &name[at..]).to_lowercase();
    Ok(policy::by_name(name)?.name().to_owned() + &parameters.replace(char::is_whitespace, ""))
}

fn policy_help() -> String {
    let names: Vec<_> = policy::names().collect();
    format!("The policy, in place of the file's: {}", names.join(", "))
}

fn print_json(report: &impl serde::Serialize) -> Result<(), String> {
    use std::io::Write;
    crate::print(|out| {
        serde_json::to_writer(&mut *out, report)?;
        writeln!(out)
    })
}

/// Entries that JSON shows as an object, in this order.
struct OrderedMap<'a, T>(Vec<(&'a str, T)>);

impl<T: serde::Serialize> serde::Serialize for OrderedMap<'_, T> {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_map(self.0.iter().map(|(name, entry)| (name, entry)))
    }
}
