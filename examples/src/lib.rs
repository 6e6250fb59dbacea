//! A media player on `cool-jazz-pipeline`. Start reading at `pipeline` and `stages`.
//!
//! It is a library only so that the benchmarks can run the same code on other runtimes.
//! Its items are not API.
#![allow(missing_docs)]

pub mod codec;
mod compare;
pub mod load;
pub mod logic;
pub mod media;
mod options;
pub mod output;
pub mod pipeline;
pub mod report;
mod rtp;
mod run;
mod setup;
pub mod source;
mod stages;
pub mod stats;
mod terminal;

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;
use tracing_subscriber::EnvFilter;

use crate::options::Options;

pub fn main() -> ExitCode {
    match play(Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            terminal::say(&format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn play(options: Options) -> Result<()> {
    // Symphonia would log each damaged packet, of which the player says one line itself.
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| "error,symphonia=off".into());
    // A runtime reports to the subscriber that is in force when it is built.
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .init();
    let streams = setup::streams(&options)?;
    if std::env::args_os().len() == 1 {
        let options = Options { compare: true, ..options };
        return compare::run(&options, &streams, &compare::MAIN_POLICIES);
    }
    if options.compare {
        let all: Vec<_> = cool_jazz::policy::names().collect();
        return compare::run(&options, &streams, &all);
    }
    let report = run::once(&options, &streams, true)?;
    print(&if options.json { serde_json::to_string(&report)? } else { report.to_string() })
}

fn print(text: &str) -> Result<()> {
    writeln!(io::stdout(), "{text}").context("cannot print the report")
}
