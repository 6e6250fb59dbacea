//! One measurement: an urgent periodic message beside one load.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use cool_jazz::time::{self, Tick};
use cool_jazz::trace::Recording;
use cool_jazz::{Context, Flow, Grant, Handler, Result, Runtime};
use serde::{Serialize, Serializer};

use super::distribution::Distribution;
use super::load::Load;

/// Not quite a millisecond, so that releases drift across the kernel's own tick.
pub(super) const PERIOD: Duration = Duration::from_micros(997);
/// Time for the load to get going.
const WARM_UP: Duration = Duration::from_millis(50);
const HANDLERS_PER_PROCESSOR: usize = 2;

#[derive(Serialize)]
pub(super) struct Trial {
    pub(super) load: Load,
    #[serde(flatten)]
    pub(super) latency: Distribution,
    /// How many steps the load's handlers began.
    pub(super) load_steps: u64,
    #[serde(serialize_with = "as_text")]
    pub(super) preemption: Grant,
    #[serde(serialize_with = "as_text")]
    pub(super) takeover: Grant,
    #[serde(serialize_with = "as_text")]
    pub(super) perf_events: Grant,
    pub(super) preemptions: u64,
    pub(super) undeclared_blocks: u64,
    pub(super) shortages: u64,
    pub(super) failed_starts: u64,
}

impl Trial {
    /// Ends the load by dropping `runtime`.
    pub(super) fn run(
        runtime: Runtime,
        load: Load,
        duration: Duration,
        recording: Option<Recording>,
    ) -> Result<Self> {
        let steps = Arc::new(AtomicU64::new(0));
        if let Some(step) = load.step() {
            for _ in 0..HANDLERS_PER_PROCESSOR * runtime.processors() {
                let steps = steps.clone();
                runtime.task("load").spawn(async move {
                    loop {
                        steps.fetch_add(1, Ordering::Relaxed);
                        step();
                        cool_jazz::yield_now().await;
                    }
                })?;
            }
        }
        let releases = duration.div_duration_f64(PERIOD).ceil() as usize;
        let probe = Probe { latencies: Vec::with_capacity(releases), releases };
        let (port, probe) = runtime.thread("probe").spawn(probe)?.split();
        // Skipping ticks would count a long stall only once. Each is due at once, so that to a
        // recorder the worst sample is the worst miss.
        let ticks = port.every(PERIOD, |tick| tick).deadline(Duration::ZERO).catch_up();
        ticks.label("sample").first(WARM_UP).start()?;
        let latencies = probe.blocking()?.latencies;
        recording.map(Recording::finish).transpose()?;
        let status = runtime.status();
        drop(runtime);
        Ok(Self {
            load,
            latency: Distribution::of(latencies),
            load_steps: steps.load(Ordering::Relaxed),
            preemption: status.preemption,
            takeover: status.takeover,
            perf_events: status.perf_events,
            preemptions: status.preemptions,
            undeclared_blocks: status.undeclared_blocks,
            shortages: status.shortages,
            failed_starts: status.failed_starts,
        })
    }
}

/// Outranks the load, because a tick has a deadline and the load has none.
struct Probe {
    latencies: Vec<Duration>,
    releases: usize,
}

impl Handler for Probe {
    type Message = Tick;

    async fn handle(&mut self, tick: Tick, _: &mut Context<Tick>) -> Result<Flow> {
        self.latencies.push(time::now() - tick.time());
        Ok(if self.latencies.len() < self.releases { Flow::Continue } else { Flow::Stop })
    }
}

fn as_text<S: Serializer>(grant: &Grant, to: S) -> Result<S::Ok, S::Error> {
    to.collect_str(grant)
}
