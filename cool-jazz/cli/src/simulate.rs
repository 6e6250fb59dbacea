//! `jazz simulate`: a task set on the runtime's scheduler, with a virtual clock.

use std::path::PathBuf;

use clap::Args;
use clap::builder::RangedU64ValueParser;
use cool_jazz::policy::{self, UnknownPolicy};

use crate::task_set::{MAX_PROCESSORS, TaskSet};
use crate::{json, print, report, workload};

#[derive(Args)]
pub(crate) struct Simulate {
    /// The task set, in JSON
    file: PathBuf,

    /// The policy, in place of the file's: priority-edf, edf, fixed-priority or stride
    #[arg(long, value_name = "P", value_parser = known_policy)]
    policy: Option<String>,

    /// The number of processors, in place of the file's
    #[arg(long, value_name = "N")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::from(1..=MAX_PROCESSORS as u64))]
    processors: Option<usize>,

    /// Print every finish time as JSON in place of the table
    #[arg(long)]
    json: bool,
}

impl Simulate {
    pub(crate) fn run(self) -> Result<(), String> {
        let in_file = |why| format!("{}: {why}", self.file.display());
        let text = json::read_text(&self.file).map_err(in_file)?;
        let mut set = TaskSet::parse(&text).map_err(in_file)?;
        set.policy = match self.policy {
            Some(policy) => policy,
            None => known_policy(&set.policy).map_err(|error| in_file(error.to_string()))?,
        };
        set.processors = self.processors.unwrap_or(set.processors);
        set.check_size().map_err(in_file)?;
        let outcomes = workload::run(&set).map_err(|error| in_file(error.to_string()))?;
        print(|out| {
            if self.json {
                report::json(out, &outcomes)
            } else {
                report::table(out, &set, &outcomes)
            }
        })
    }
}

fn known_policy(name: &str) -> Result<String, UnknownPolicy> {
    policy::by_name(name).map(|policy| policy.name().to_owned())
}
