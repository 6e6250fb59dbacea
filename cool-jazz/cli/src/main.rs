//! The `jazz` command.

mod json;
mod latency;
mod report;
mod simulate;
mod task_set;
mod text;

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::RangedU64ValueParser;
use clap::{Args, Parser};
use cool_jazz::policy::{self, UnknownPolicy};

use crate::latency::Latency;
use crate::task_set::{MAX_PROCESSORS, TaskSet};

/// Tools for the cool-jazz runtime.
#[derive(Parser)]
#[command(name = "jazz", version)]
enum Command {
    /// Run a periodic task set on the runtime's scheduler, with a virtual clock
    Simulate(Simulate),
    /// Measure how soon an urgent message starts on this machine, and say what would improve it
    Latency(Latency),
}

#[derive(Args)]
struct Simulate {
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

fn known_policy(name: &str) -> Result<String, UnknownPolicy> {
    policy::by_name(name).map(|policy| policy.name().to_owned())
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Simulate(command) => command.run(),
        Command::Latency(command) => command.run(),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(why) => {
            // If this cannot be written either, the exit code is all that is left to say.
            let _ = writeln!(io::stderr(), "error: {}", text::printable(&why));
            ExitCode::FAILURE
        }
    }
}

impl Simulate {
    fn run(self) -> Result<(), String> {
        let in_file = |why| format!("{}: {why}", self.file.display());
        let text = json::read_text(&self.file).map_err(in_file)?;
        let mut set = TaskSet::parse(&text).map_err(in_file)?;
        set.policy = match self.policy {
            Some(policy) => policy,
            None => known_policy(&set.policy).map_err(|error| in_file(error.to_string()))?,
        };
        set.processors = self.processors.unwrap_or(set.processors);
        set.check_size().map_err(in_file)?;
        let outcomes = simulate::run(&set).map_err(|error| in_file(error.to_string()))?;
        print(|out| {
            if self.json {
                report::json(out, &outcomes)
            } else {
                report::table(out, &set, &outcomes)
            }
        })
    }
}

/// Writes to standard output. A reader that has seen enough, such as `head`, is no error.
fn print(write: impl FnOnce(&mut BufWriter<io::Stdout>) -> io::Result<()>) -> Result<(), String> {
    let mut out = BufWriter::new(io::stdout());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(format!("cannot write the result: {error}"))
        }
        _ => Ok(()),
    }
}
