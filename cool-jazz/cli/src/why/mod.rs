//! `jazz why`: where a late message's time went.

mod account;
mod critical_path;
mod overload;
mod remedy;
mod report;
mod summary;

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use clap::builder::TypedValueParser;

pub(crate) use self::critical_path::CriticalPath;
pub(crate) use self::report::lines;
use crate::text::printable;
use crate::trace::{self, Nanos, Window};

#[derive(Args)]
pub(crate) struct Why {
    /// A recorded trace
    trace: PathBuf,

    /// Explain the worst message with this label, or else at the thread of this name
    label: Option<String>,

    /// Explain the late message that ended nearest to so many seconds into the trace
    #[arg(long, value_name = "S", allow_negative_numbers = true)]
    #[arg(value_parser = str::parse::<f64>.try_map(Duration::try_from_secs_f64))]
    at: Option<Duration>,

    /// Print JSON, with times in nanoseconds
    #[arg(long)]
    json: bool,
}

impl Why {
    pub(crate) fn run(self) -> Result<(), String> {
        trace::open(&self.trace, Window::default(), |trace| {
            let (label, at) = (
                self.label.as_deref(),
                self.at.map(|it| it.as_nanos().try_into().unwrap_or(Nanos::MAX)),
            );
            let path = at
                .map_or_else(
                    || CriticalPath::worst(trace, label),
                    |at| CriticalPath::nearest(trace, at, label),
                )
                .map_err(|why| format!("{}: {why}", self.trace.display()))?;
            crate::print(|out| {
                use std::io::Write;
                match self.json {
                    true => writeln!(out, "{}", report::json(&path)),
                    false => report::all_lines(&path)
                        .iter()
                        .try_for_each(|it| writeln!(out, "{}", printable(it))),
                }
            })
        })
    }
}
