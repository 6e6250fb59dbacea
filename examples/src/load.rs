//! Background work that competes with playback: threads with no deadline that hardly ever await.

use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use cool_jazz::{Context, Flow, Handle, Handler, Port, Result};
use rustix::time::{ClockId, clock_gettime};

use crate::pipeline::LOAD;
use crate::report::LoadReport;

/// How long a thread computes between two awaits.
const BURST: Duration = Duration::from_millis(50);
/// Some tens of microseconds of arithmetic, between two looks at the clock.
const ROUNDS: u32 = 20_000;

/// The threads compute until this is dropped.
pub(crate) struct Load {
    threads: Vec<Port<Burst>>,
    tally: Arc<Tally>,
}

#[derive(Default)]
struct Tally {
    nanos: AtomicU64,
    is_over: AtomicBool,
}

struct Burst;

struct Compute(Arc<Tally>);

impl Load {
    pub(crate) fn start(runtime: &Handle, threads: u16) -> anyhow::Result<Self> {
        let mut load = Self { threads: Vec::new(), tally: Arc::default() };
        for number in 0..threads {
            let thread = runtime.thread(format!("load-{number}")).priority(LOAD);
            let port = thread.spawn(Compute(load.tally.clone()))?.port();
            port.send(Burst).try_now()?;
            load.threads.push(port);
        }
        Ok(load)
    }

    pub(crate) fn finish(self) -> LoadReport {
        let computed_ms = self.tally.nanos.load(Relaxed) / 1_000_000;
        LoadReport { threads: self.threads.len(), computed_ms }
    }
}

impl Drop for Load {
    /// Cuts the bursts short, as a shutdown would wait for each of them.
    fn drop(&mut self) {
        self.tally.is_over.store(true, Relaxed);
    }
}

impl Handler for Compute {
    type Message = Burst;

    async fn handle(&mut self, _: Burst, cx: &mut Context<Burst>) -> Result<Flow> {
        let start = cpu_time()?;
        let mut now = start;
        while now - start < BURST && !self.0.is_over.load(Relaxed) {
            (0..ROUNDS).fold(1_u32, |mix, round| black_box(mix.rotate_left(5) ^ round));
            let before = std::mem::replace(&mut now, cpu_time()?);
            self.0.nanos.fetch_add((now - before).as_nanos() as u64, Relaxed);
        }
        let Some(myself) = cx.port() else { return Ok(Flow::Stop) };
        myself.send(Burst).await?;
        Ok(Flow::Continue)
    }
}

/// It leaves out time spent preempted, and a handler keeps its kernel thread until it awaits.
fn cpu_time() -> Result<Duration> {
    Ok(clock_gettime(ClockId::ThreadCPUTime).try_into()?)
}
