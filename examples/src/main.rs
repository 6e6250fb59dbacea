//! A video player whose stages are cool-jazz handlers. Start reading at [`pipeline`] and [`stages`].

mod codec;
mod load;
mod media;
mod options;
mod output;
mod pipeline;
mod playout;
mod report;
mod setup;
mod source;
mod stages;

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;
use cool_jazz::{Grant, Runtime, policy};
use futures::channel::oneshot;
use tracing_subscriber::EnvFilter;

use crate::load::Load;
use crate::options::Options;
use crate::pipeline::Pipeline;
use crate::report::Report;

fn main() -> ExitCode {
    match run(&Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            say(&format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn run(options: &Options) -> Result<()> {
    // A runtime reports to the subscriber that is in force when it is built.
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::from_default_env())
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .init();
    let mut builder = Runtime::builder().policy(policy::by_name(&options.policy)?);
    if let Some(processors) = options.processors {
        builder = builder.processors(processors);
    }
    let runtime = builder.preemption(!options.cooperative).build()?;

    let (close, closed) = oneshot::channel();
    let (video, audio) = setup::open(&runtime, options, move || _ = close.send(()))?;
    let quit = async {
        // With no window, the sender is dropped unused.
        if closed.await.is_err() {
            std::future::pending().await
        }
    };

    if let Grant::Refused(why) = runtime.status().preemption {
        say(&format!("no preemption: {why}"));
    }
    let load = Load::start(&runtime, options.load)?;
    let mut pipeline = Pipeline::new(runtime.handle(), options.fast);
    video.map(|video| pipeline.add_video(video)).transpose()?;
    audio.map(|audio| pipeline.add_audio(audio)).transpose()?;
    let report = runtime.block_on(pipeline.finish(quit))?;
    let status = runtime.status();
    let preemptions = (status.preemption == Grant::Granted).then_some(status.preemptions);
    let report = Report { preemptions, load: load.finish(), ..report };
    // This writes the last of the log, which should come before the report.
    drop(runtime);

    let text = if options.json { serde_json::to_string(&report)? } else { report.to_string() };
    writeln!(io::stdout(), "{text}").context("cannot print the report")
}

/// Prints exactly one line to stderr, whatever a file or its name holds.
fn say(message: &str) {
    let escape = |c: char| if c.is_control() { c.escape_debug().collect() } else { c.to_string() };
    let _ = writeln!(io::stderr(), "player: {}", message.chars().map(escape).collect::<String>());
}
