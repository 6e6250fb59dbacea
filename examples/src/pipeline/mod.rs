//! Builds the player's pipeline, runs it, and reports.

mod config;
mod wiring;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::{Chain, Result, anyhow};
use cool_jazz::Handle;
use cool_jazz_pipeline::Pipeline;

pub use self::config::{Config, LEAD, Stream};
use self::wiring::Wiring;
use crate::report::Report;
use crate::stages::{control::Controls, status};
use crate::stats::Counts;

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

        config.duration.inspect(|&duration| run.stop_after(duration));

        let (streams, window) = (streams.to_vec(), config.window.map(|(_, window)| window));
        let videos = (1..).zip(counts.clone()).filter(|(n, _)| streams[n - 1].clip.video.is_some());
        let status = config.has_status_line.then(|| (run.control(), videos.collect()));
        Ok(async move {
            status::show_during(run.finish(), status).await.map_err(cause)?;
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
    let mut causes = Chain::new(error.root_cause()).rev().map(ToString::to_string);
    let first = anyhow!(causes.next().unwrap_or_default());
    causes.fold(first, anyhow::Error::context)
}

#[cfg(test)]
mod tests;
