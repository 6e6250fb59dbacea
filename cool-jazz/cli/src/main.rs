//! The `jazz` command.

mod export;
mod latency;
mod table;
mod tasks;
mod text;
mod timeline;
mod top;
mod trace;
mod what_if;
mod why;

use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use clap::Parser;

use crate::latency::Latency;
use crate::tasks::{Analyze, Run, Simulate};

/// Tools for the cool-jazz runtime.
#[derive(Parser)]
#[command(name = "jazz", version)]
enum Command {
    /// Work out whether a periodic task set keeps its deadlines, however its tasks are phased
    #[command(alias = "analyse")]
    Analyze(Analyze),
    /// Run a periodic task set on the runtime's scheduler, with a virtual clock
    Simulate(Simulate),
    /// Run a periodic task set on real processors, beside what the simulation predicts
    Run(Run),
    /// Measure how soon an urgent message starts on this machine, and say what would improve it
    Latency(Latency),
    /// Explain why a trace's messages were late, and what would help
    Why(why::Why),
    /// Replay a trace's work under other policies or settings, and predict its misses
    WhatIf(what_if::WhatIf),
    /// Draw a trace as a page for a browser
    Timeline(timeline::Timeline),
    /// Convert a trace for Perfetto
    Export(export::Export),
    /// Watch the threads of a running program
    Top(top::Top),
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Analyze(command) => command.run(),
        Command::Simulate(command) => command.run(),
        Command::Run(command) => command.run(),
        Command::Latency(command) => command.run(),
        Command::Why(command) => command.run(),
        Command::WhatIf(command) => command.run(),
        Command::Timeline(command) => command.run(),
        Command::Export(command) => command.run(),
        Command::Top(command) => command.run(),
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
