//! Builds the player's pipeline, runs it, and reports.

mod config;
mod wiring;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::{Result, anyhow};
use cool_jazz::{Handle, time};
use cool_jazz_pipeline::Pipeline;

pub use self::config::{Config, LEAD, Stream};
use self::wiring::Wiring;
use crate::report::Report;
use crate::stages::control::Controls;
use crate::stages::priority::{PRESENT, SOUND, weight};
use crate::stages::status;
use crate::stats::Counts;
use crate::terminal;

/// A player that has not started, but can already be given commands.
pub struct Player {
    runtime: Handle,
    pipeline: Pipeline,
    latency: Duration,
    controls: Controls,
}

impl Player {
    pub fn new(runtime: &Handle, streams: &[Stream], config: &Config) -> Self {
        let has_files = streams.iter().any(|stream| !stream.clip.is_live());
        let latency = if has_files { config.lead } else { config.latency };
        let pipeline = match config.is_paced {
            true => Pipeline::new(runtime, latency),
            false => Pipeline::offline(runtime),
        };
        let (can_seek, was_quit) = (has_files && config.is_paced, Arc::default());
        let controls = Controls { pipeline: pipeline.control(), can_seek, was_quit };
        Self { runtime: runtime.clone(), pipeline, latency, controls }
    }

    pub(crate) fn controls(&self) -> Controls {
        self.controls.clone()
    }

    /// Starts to play. The future waits for the end, or for the first error.
    pub fn start(
        self,
        streams: &[Stream],
        mut config: Config,
    ) -> Result<impl Future<Output = Result<Report>> + use<>> {
        let Self { runtime, pipeline, latency, controls } = self;
        let counts: Vec<Arc<Counts>> = streams.iter().map(|_| Arc::default()).collect();
        let audio = Wiring::connect(&pipeline, latency, &mut config, streams, &counts)?;
        let run = pipeline.start().map_err(cause)?;

        let task = |name, priority| runtime.task(name).priority(priority).weight(weight(priority));
        if let Some(duration) = config.duration {
            let control = run.control();
            task("duration", PRESENT).deadline(duration).spawn(async move {
                time::sleep(duration).await;
                control.stop();
            })?;
        }
        let numbered = (1..).zip(counts.clone());
        let videos = numbered.filter(|(number, _)| streams[number - 1].clip.video.is_some());
        let status = status::show(controls.clone(), videos.collect());
        let status = config.has_status_line.then(|| task("status", SOUND).spawn(status));
        let (status, window) = (status.transpose()?, config.window.map(|(_, window)| window));

        let streams = streams.to_vec();
        Ok(async move {
            let outcome = run.finish().await;
            if let Some(status) = status {
                status.control().terminate();
                _ = status.await;
                terminal::show_status("");
            }
            outcome.map_err(cause)?;
            if let Some(window) = window {
                window.await.map_err(|failure| anyhow::Error::from_boxed(failure.into_error()))?;
            }
            let (policy, processors) = (runtime.policy_name(), runtime.processors());
            let audio = std::mem::take(&mut *audio.lock().unwrap());
            let was_quit = controls.was_quit.load(SeqCst);
            let mut report = Report { policy, processors, audio, was_quit, ..Report::default() };
            for (Stream { name, weight, clip }, counts) in streams.into_iter().zip(counts) {
                report.add_stream(name, weight, &counts, clip.media().next().is_some());
            }
            Ok(report)
        })
    }
}

/// The stages' own errors name a file or a device, which tells a viewer more than a stage's name.
fn cause(error: cool_jazz_pipeline::Error) -> anyhow::Error {
    let mut causes = anyhow::Chain::new(error.root_cause()).rev().map(ToString::to_string);
    let first = anyhow!(causes.next().unwrap_or_default());
    causes.fold(first, anyhow::Error::context)
}

#[cfg(test)]
mod tests;
