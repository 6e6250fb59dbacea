//! One run of the player, on a runtime of its own.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use cool_jazz::io::{Signal, Signals};
use cool_jazz::trace::{Monitor, Recorder, Recording};
use cool_jazz::{Grant, Handle, Runtime, policy};
use futures::StreamExt;

use crate::load::Load;
use crate::options::Options;
use crate::pipeline::{Player, Stream};
use crate::report::Report;
use crate::setup;
use crate::stages::control::{Command, Controls};
use crate::stages::dump::cannot_write;
use crate::stages::priority::PRESENT;
use crate::terminal::{self, KeyReader, say};

/// A signal that comes this long after the first ends the process. Some tools send two at once.
const FORCE_QUIT_AFTER: Duration = Duration::from_secs(1);
const QUIT: [Signal; 2] = [Signal::INTERRUPT, Signal::TERMINATE];
const LOAD_PER_PROCESSOR: u16 = 4;

/// Only the first of several runs says what is missing.
pub(crate) fn once(options: &Options, streams: &[Stream], is_first: bool) -> Result<Report> {
    // The task below ends with the runtime, and a signal must not cut the clean-up short.
    let _caught = Signals::new(QUIT)?;
    let mut builder = Runtime::builder().policy(policy::by_name(&options.policy)?);
    if let Some(processors) = options.processors {
        builder = builder.processors(processors);
    }
    let runtime = builder.preemption(!options.cooperative).build()?;

    let mut config = setup::config(options, streams);
    let player = Player::new(&runtime, streams, &config);
    let control = player.controls();
    quit_on_signals(&runtime, control.clone())?;
    let monitor = options.monitor.as_deref().map(|path| Monitor::start(&runtime, path));
    let _monitor = monitor.transpose()?;
    let mut notices = setup::open(&runtime, options, streams, &mut config, &control)?;
    if let Grant::Refused(why) = runtime.status().preemption {
        notices.push(format!("no preemption: {why}"));
    }
    let recording = options.trace.as_deref().map(|path| record(&runtime, path));
    let recording = recording.transpose()?;
    let playing = player.start(streams, config)?;
    // Notices come after all that can fail, so that an error stands alone.
    notices.iter().filter(|_| is_first).for_each(|notice| say(notice));
    let _keys = (!options.compare).then(|| KeyReader::listen(control));

    let usual = if options.compare { LOAD_PER_PROCESSOR * runtime.processors() as u16 } else { 0 };
    let load = Load::start(&runtime, options.load.unwrap_or(usual))?;
    let report = runtime.block_on(playing)?;
    let status = runtime.status();
    let preemptions = (status.preemption == Grant::Granted).then_some(status.preemptions);
    let report = Report { preemptions, load: load.finish(), ..report };
    if let Some((recording, path)) = recording.zip(options.trace.as_deref())
        && let lost @ 1.. = recording.finish().with_context(|| cannot_write(path))?.lost
    {
        say(&format!("the trace lacks {lost} events"));
    }
    Ok(report)
}

fn record(runtime: &Handle, path: &Path) -> Result<Recording> {
    // As with any output of a command, the file is whole and replaces the last.
    let recorder = Recorder::to_file(path).max_files(1).max_file_size(u64::MAX);
    recorder.start(runtime).with_context(|| cannot_write(path))
}

fn quit_on_signals(runtime: &Handle, control: Controls) -> Result<()> {
    let (mut signals, mut first) = (Signals::new(QUIT)?, None);
    runtime.task("signals").priority(PRESENT).deadline(Duration::ZERO).spawn(async move {
        while let Some(Ok(signal)) = signals.next().await {
            if first.get_or_insert_with(Instant::now).elapsed() > FORCE_QUIT_AFTER {
                terminal::restore();
                std::process::exit(128 + signal.as_raw());
            }
            control.apply(Command::Quit);
        }
    })?;
    Ok(())
}
