//! Percentiles and a histogram of latencies.

use std::time::Duration;

use serde::Serialize;

/// Where the buckets meet, in microseconds.
const EDGES: [u64; 13] =
    [10, 20, 50, 100, 200, 500, 1_000, 2_000, 5_000, 10_000, 20_000, 50_000, 100_000];

#[derive(Serialize)]
pub(super) struct Distribution {
    pub(super) samples: usize,
    pub(super) p50_us: f64,
    pub(super) p90_us: f64,
    pub(super) p99_us: f64,
    pub(super) p999_us: f64,
    pub(super) max_us: f64,
    pub(super) histogram: Vec<Bucket>,
}

#[derive(Serialize)]
pub(super) struct Bucket {
    pub(super) from_us: u64,
    /// The last bucket has no end.
    pub(super) below_us: Option<u64>,
    pub(super) count: usize,
}

impl Distribution {
    /// There must be at least one latency. Percentiles are by nearest rank.
    pub(super) fn of(mut latencies: Vec<Duration>) -> Self {
        latencies.sort_unstable();
        let samples = latencies.len();
        let at = |per_mille: usize| {
            latencies[(samples * per_mille).div_ceil(1000) - 1].as_nanos() as f64 / 1e3
        };
        let count_below = |us| latencies.partition_point(|&it| it < Duration::from_micros(us));
        let (starts, ends) = ([0].into_iter().chain(EDGES), EDGES.map(Some).into_iter());
        let histogram = starts.zip(ends.chain([None])).map(|(from_us, below_us)| {
            let count = below_us.map_or(samples, count_below) - count_below(from_us);
            Bucket { from_us, below_us, count }
        });
        Self {
            samples,
            p50_us: at(500),
            p90_us: at(900),
            p99_us: at(990),
            p999_us: at(999),
            max_us: at(1000),
            histogram: histogram.collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_by_nearest_rank() {
        let it = Distribution::of((1..=2000).rev().map(Duration::from_micros).collect());
        let found = [it.p50_us, it.p90_us, it.p99_us, it.p999_us, it.max_us];
        assert_eq!(found, [1000.0, 1800.0, 1980.0, 1998.0, 2000.0]);
    }

    #[test]
    fn a_bucket_holds_its_start_and_not_its_end() {
        let nanos = [0, 9_999, 10_000, 100_000_000, u64::MAX];
        let it = Distribution::of(nanos.map(Duration::from_nanos).to_vec());
        let filled = it.histogram.iter().filter(|bucket| bucket.count > 0);
        let filled: Vec<_> = filled.map(|it| (it.from_us, it.below_us, it.count)).collect();
        assert_eq!(filled, [(0, Some(10), 2), (10, Some(20), 1), (100_000, None, 2)]);
    }
}
