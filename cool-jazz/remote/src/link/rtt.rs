//! An estimate of the round-trip time to a server.

use std::collections::VecDeque;
use std::time::Duration;

const SAMPLES: usize = 4;

/// The latest round trips.
#[derive(Default)]
pub(super) struct RttEstimator(VecDeque<Duration>);

impl RttEstimator {
    pub(super) fn add(&mut self, sample: Duration) {
        self.0.truncate(SAMPLES - 1);
        self.0.push_front(sample);
    }

    pub(super) fn needs_more(&self) -> bool {
        self.0.len() < SAMPLES
    }

    /// Half of the shortest, as one stall at either end must not make later messages late.
    pub(super) fn one_way(&self) -> Duration {
        self.0.iter().min().map_or(Duration::ZERO, |shortest| *shortest / 2)
    }
}
