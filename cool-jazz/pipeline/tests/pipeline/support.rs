use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cool_jazz::time::{self, Time};
use cool_jazz::{Result, Runtime, Simulation};
use cool_jazz_pipeline::{Access, Error, Feed, Item, Output, Pipeline, Run, Source, Stage, Stats};

pub(crate) fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub(crate) fn millis(duration: Duration) -> u64 {
    duration.as_millis() as u64
}

pub(crate) fn sim(processors: usize) -> Simulation {
    Runtime::builder().processors(processors).simulate(0).unwrap()
}

pub(crate) fn until(sim: &Simulation, millis: u64) {
    sim.run_until(Time::ZERO + ms(millis)).unwrap();
}

/// A deadlock fails the simulation.
pub(crate) fn outcome(sim: &Simulation, run: Run) -> Result<Stats, Error> {
    sim.block_on(time::timeout(Duration::from_secs(3600), run.finish())).unwrap().expect("it hangs")
}

pub(crate) fn finish(sim: &Simulation, pipeline: Pipeline) -> Stats {
    outcome(sim, pipeline.start().unwrap()).unwrap()
}

/// Each value is its timestamp in milliseconds.
pub(crate) fn items(times: impl IntoIterator<Item = u64>) -> Vec<Item<u64>> {
    times.into_iter().map(|time| Item::new(ms(time), time)).collect()
}

pub(crate) fn every(period: u64, count: u64) -> Vec<Item<u64>> {
    items((0..count).map(|n| n * period))
}

/// An item every 10 ms for this many milliseconds, and a key frame every 100.
pub(crate) struct Film(pub(crate) u64);

impl Source for Film {
    type Out = u64;

    fn access(&self) -> Access {
        Access::Seekable
    }

    async fn play(&mut self, from: Duration, feed: &mut Feed<u64>) -> Result<()> {
        for time in (millis(from) / 100 * 100..self.0).step_by(10) {
            feed.send(ms(time), time).await;
        }
        Ok(())
    }
}

/// Sends each timestamp on the track that it is given with.
pub(crate) struct Demuxer(pub(crate) Vec<(usize, u64)>);

impl Source for Demuxer {
    type Out = u64;

    async fn play(&mut self, _: Duration, feed: &mut Feed<u64>) -> Result<()> {
        for &(track, time) in &self.0 {
            feed.send_on(track, ms(time), time).await;
        }
        Ok(())
    }
}

/// Computes for each item, and holds some back as an encoder does.
pub(crate) struct Work<T> {
    cost: fn(u64) -> u64,
    fixed: u64,
    lookahead: usize,
    held: VecDeque<Item<T>>,
}

pub(crate) fn work<T>(cost: u64) -> Work<T> {
    Work { cost: |_| 0, fixed: cost, lookahead: 0, held: VecDeque::new() }
}

pub(crate) fn uneven_work<T>(cost: fn(u64) -> u64) -> Work<T> {
    Work { cost, ..work(0) }
}

pub(crate) fn encoder<T>(cost: u64, lookahead: usize) -> Work<T> {
    Work { lookahead, ..work(cost) }
}

impl<T: Send + 'static> Stage for Work<T> {
    type In = T;
    type Out = T;

    async fn process(&mut self, item: Item<T>, out: &mut Output<T>) -> Result<()> {
        time::work(ms(self.fixed + (self.cost)(millis(item.time)))).await;
        self.held.push_back(item);
        if self.held.len() > self.lookahead
            && let Some(item) = self.held.pop_front()
        {
            out.send(item.time, item.value).await;
        }
        Ok(())
    }

    async fn drain(&mut self, out: &mut Output<T>) -> Result<()> {
        while let Some(item) = self.held.pop_front() {
            out.send(item.time, item.value).await;
        }
        Ok(())
    }

    fn reset(&mut self) {
        self.held.clear();
    }
}

/// A sink that notes each value with the millisecond at which it came.
pub(crate) struct Log<T>(Arc<Mutex<Vec<(u64, T)>>>, Arc<AtomicBool>);

impl<T: Clone> Log<T> {
    pub(crate) fn new() -> Log<T> {
        Log(Arc::default(), Arc::default())
    }

    pub(crate) fn sink(&self) -> Log<T> {
        Log(self.0.clone(), self.1.clone())
    }

    pub(crate) fn timed(&self) -> Vec<(u64, T)> {
        self.0.lock().unwrap().clone()
    }

    pub(crate) fn values(&self) -> Vec<T> {
        self.timed().into_iter().map(|(_, value)| value).collect()
    }

    pub(crate) fn has_finished(&self) -> bool {
        self.1.load(SeqCst)
    }

    pub(crate) fn is_dropped(&self) -> bool {
        Arc::strong_count(&self.0) == 1
    }
}

impl<T: Send + 'static> Stage for Log<T> {
    type In = T;
    type Out = ();

    async fn process(&mut self, item: Item<T>, _: &mut Output<()>) -> Result<()> {
        self.0.lock().unwrap().push((millis(time::now() - Time::ZERO), item.value));
        Ok(())
    }

    async fn finish(&mut self) -> Result<()> {
        self.1.store(true, SeqCst);
        Ok(())
    }
}

/// Counts how many of its values exist at once.
#[derive(Clone, Default)]
pub(crate) struct Census(Arc<[AtomicUsize; 2]>);

pub(crate) struct Counted(Census);

impl Census {
    pub(crate) fn add(&self) -> Counted {
        self.0[1].fetch_max(self.0[0].fetch_add(1, SeqCst) + 1, SeqCst);
        Counted(self.clone())
    }

    pub(crate) fn peak(&self) -> usize {
        self.0[1].load(SeqCst)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.0[0].fetch_sub(1, SeqCst);
    }
}

pub(crate) fn steps(range: std::ops::Range<u64>, step: usize) -> Vec<u64> {
    range.step_by(step).collect()
}
