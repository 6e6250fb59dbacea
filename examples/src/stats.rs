//! What is counted during playback.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

pub(crate) const PERCENTILES: [(&str, u64); 4] =
    [("p50", 50), ("p90", 90), ("p99", 99), ("max", 100)];

/// One stream's counts. Its stages share them, so what is dropped downstream shows upstream.
#[derive(Default)]
pub struct Counts {
    pub presented: Counter,
    pub late: Counter,
    /// Frames that were decoded, but too late to be shown.
    pub stale: Counter,
    /// Frames that were not decoded, to catch up.
    pub shed: Counter,
    /// Frames that were corrupt, or built on one that was lost.
    pub undecodable: Counter,
    /// The greatest lateness in microseconds, since the status line last looked.
    pub worst: Counter,
    pub lateness: Mutex<Lateness>,
    pub network: Network,
}

/// Counts of datagrams.
#[derive(Clone, Default, Serialize)]
pub struct Network {
    pub packets: Counter,
    pub lost: Counter,
    pub duplicates: Counter,
    /// Those of the lost that did come, after their successors had left the jitter buffer.
    pub late: Counter,
    pub malformed: Counter,
    pub restarts: Counter,
}

impl Counts {
    pub fn dropped(&self) -> u64 {
        self.stale.get() + self.shed.get() + self.undecodable.get()
    }
}

#[derive(Default, Serialize)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub(crate) fn add(&self, count: u64) {
        self.0.fetch_add(count, Relaxed);
    }

    pub(crate) fn set_max(&self, to: u64) {
        self.0.fetch_max(to, Relaxed);
    }

    pub(crate) fn take(&self) -> u64 {
        self.0.swap(0, Relaxed)
    }
}

impl Clone for Counter {
    fn clone(&self) -> Self {
        Self(self.get().into())
    }
}

impl fmt::Display for Counter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.get().fmt(f)
    }
}

/// Counts by microseconds, rounded up to three digits so that a long run takes no more memory.
#[derive(Default)]
pub struct Lateness(BTreeMap<u64, u64>);

impl Lateness {
    pub fn record(&mut self, late: Duration) {
        let micros = late.as_micros() as u64;
        let step = 10_u64.pow(micros.checked_ilog10().unwrap_or(0).saturating_sub(2));
        *self.0.entry(micros.next_multiple_of(step)).or_default() += 1;
    }

    /// The microseconds that `percent` of the records do not exceed, or zero if there are none.
    pub fn percentile(&self, percent: u64) -> u64 {
        let rank = (self.0.values().sum::<u64>() * percent).div_ceil(100);
        let mut seen = 0;
        let found = self.0.iter().find(|&(_, count)| {
            seen += count;
            seen >= rank
        });
        found.map_or(0, |(&micros, _)| micros)
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|(&micros, count)| *self.0.entry(micros).or_default() += count);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Serialize for Lateness {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(PERCENTILES.len()))?;
        for (name, percent) in PERCENTILES {
            map.serialize_entry(name, &self.percentile(percent))?;
        }
        map.end()
    }
}
