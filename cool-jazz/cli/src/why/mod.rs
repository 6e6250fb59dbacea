//! `jazz why`: where a late message's time went.

mod account;
mod critical_path;
mod remedy;
mod report;

use std::path::PathBuf;

use clap::Args;

pub(crate) use self::critical_path::CriticalPath;
pub(crate) use self::report::lines;
use crate::text::printable;
use crate::trace;

#[derive(Args)]
pub(crate) struct Why {
    /// A recorded trace
    trace: PathBuf,

    /// Explain the worst message with this label, or else at the thread of this name
    label: Option<String>,

    /// Print JSON, with times in nanoseconds
    #[arg(long)]
    json: bool,
}

impl Why {
    pub(crate) fn run(self) -> Result<(), String> {
        trace::open(&self.trace, |trace| {
            let path = CriticalPath::worst(trace, self.label.as_deref())
                .map_err(|why| format!("{}: {why}", self.trace.display()))?;
            crate::print(|out| {
                use std::io::Write;
                match self.json {
                    true => writeln!(out, "{}", report::json(&path)),
                    false => {
                        lines(&path).iter().try_for_each(|it| writeln!(out, "{}", printable(it)))
                    }
                }
            })
        })
    }
}
