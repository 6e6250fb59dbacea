//! What a stage has done, as counted while it runs.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::clock::nanos;

/// A stage that takes less is timed for only one item in `SAMPLING`, as the clock would cost too much.
const CHEAP_NANOS: u64 = 2_000;
const SAMPLING: u64 = 16;

/// How long after their timestamps a sink has finished with its items.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Latency {
    /// Over all its items.
    pub mean: Duration,
    /// The greatest so far.
    pub max: Duration,
    /// How many it has finished after their deadlines.
    pub late: u64,
}

#[derive(Default)]
pub(crate) struct Meter {
    pub(crate) items: Counter,
    pub(crate) dropped: Counter,
    pub(crate) bad_timestamps: Counter,
    /// Nanoseconds for which it has waited to send, or for a buffer.
    pub(crate) waited: Counter,
    cost: Samples,
    recent_cost: AtomicU64,
    latency: Samples,
    late: Counter,
}

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

/// They have one writer at a time.
#[derive(Default)]
struct Samples {
    count: AtomicU64,
    sum: AtomicU64,
    max: AtomicU64,
}

impl Meter {
    pub(crate) fn should_time(&self) -> bool {
        let items = self.items.get();
        items < SAMPLING
            || items.is_multiple_of(SAMPLING)
            || self.recent_cost.load(Relaxed) >= CHEAP_NANOS
    }

    pub(crate) fn note_cost(&self, cost: Duration) {
        let (recent, weight) = (self.recent_cost.load(Relaxed), self.cost.add(cost).min(8));
        let mean = recent - recent / weight + nanos(cost) / weight;
        // One stall must not have items dropped for long, as few are measured meanwhile.
        self.recent_cost.store(mean.min(4 * nanos(cost)), Relaxed);
    }

    pub(crate) fn note_latency(&self, latency: Duration, is_late: bool) {
        self.latency.add(latency);
        if is_late {
            self.late.add(1);
        }
    }

    pub(crate) fn recent_cost(&self) -> Duration {
        Duration::from_nanos(self.recent_cost.load(Relaxed))
    }

    pub(crate) fn mean_cost(&self) -> Option<Duration> {
        self.cost.mean()
    }

    pub(crate) fn latency(&self) -> Option<Latency> {
        let max = Duration::from_nanos(self.latency.max.load(Relaxed));
        Some(Latency { mean: self.latency.mean()?, max, late: self.late.get() })
    }
}

impl Counter {
    pub(crate) fn add(&self, count: u64) {
        self.0.fetch_add(count, Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

impl Samples {
    /// Gives their number.
    fn add(&self, sample: Duration) -> u64 {
        let (count, sample) = (self.count.load(Relaxed) + 1, nanos(sample));
        self.sum.store(self.sum.load(Relaxed).saturating_add(sample), Relaxed);
        self.max.store(self.max.load(Relaxed).max(sample), Relaxed);
        self.count.store(count, Relaxed);
        count
    }

    fn mean(&self) -> Option<Duration> {
        self.sum.load(Relaxed).checked_div(self.count.load(Relaxed)).map(Duration::from_nanos)
    }
}
