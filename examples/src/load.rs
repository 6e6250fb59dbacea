//! Background work that competes with playback: threads with no deadline that hardly ever await.

use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use cool_jazz::{Context, Flow, Handle, Handler, Port, Result};
use rustix::time::{ClockId, clock_gettime};

use crate::report::LoadReport;
use crate::stages::priority::LOAD;

/// How long a thread computes between two awaits.
const BURST: Duration = Duration::from_millis(50);
/// Some tens of microseconds of arithmetic, between two readings of the clock.
const ROUNDS: u32 = 20_000;

/// The threads compute until this is dropped.
pub struct Load {
    threads: Vec<Port<Burst>>,
    work: Arc<Work>,
}

/// What the threads share.
#[derive(Default)]
pub struct Work {
    nanos: AtomicU64,
    is_over: AtomicBool,
}

struct Burst;

struct Compute(Arc<Work>);

impl Load {
    pub fn start(runtime: &Handle, threads: u16) -> anyhow::Result<Self> {
        let mut load = Self { threads: Vec::new(), work: Arc::default() };
        for number in 0..threads {
            let thread = runtime.thread(format!("load-{number}")).priority(LOAD);
            let port = thread.spawn(Compute(load.work.clone()))?.port();
            port.send(Burst).try_now()?;
            load.threads.push(port);
        }
        Ok(load)
    }

    pub fn finish(self) -> LoadReport {
        LoadReport { threads: self.threads.len(), computed_ms: self.work.computed_ms() }
    }
}

impl Work {
    /// Computes for one burst.
    pub fn burst(&self) {
        let start = cpu_time();
        let mut now = start;
        while now - start < BURST && !self.is_over.load(Relaxed) {
            (0..ROUNDS).fold(1_u32, |mix, round| black_box(mix.rotate_left(5) ^ round));
            let before = std::mem::replace(&mut now, cpu_time());
            self.nanos.fetch_add((now - before).as_nanos() as u64, Relaxed);
        }
    }

    pub fn computed_ms(&self) -> u64 {
        self.nanos.load(Relaxed) / 1_000_000
    }
}

impl Drop for Load {
    /// Cuts the bursts short, as a shutdown would wait for each of them.
    fn drop(&mut self) {
        self.work.is_over.store(true, Relaxed);
    }
}

impl Handler for Compute {
    type Message = Burst;

    async fn handle(&mut self, _: Burst, cx: &mut Context<Burst>) -> Result<Flow> {
        self.0.burst();
        let Some(myself) = cx.port() else { return Ok(Flow::Stop) };
        match myself.send(Burst).await {
            // The shutdown has closed its port, which is no failure.
            Err(error) if error.is_closed() => return Ok(Flow::Stop),
            sent => sent?,
        }
        // Under `fifo`, a thread that always has a message would keep its processor for good.
        cool_jazz::yield_now().await;
        Ok(Flow::Continue)
    }
}

/// It leaves out time spent preempted, and a handler keeps its kernel thread until it awaits.
fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().expect("CPU time is not negative")
}
