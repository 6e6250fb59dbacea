use std::time::Duration;

use cool_jazz_collections::pooled;

/// The last ends at about 67 s.
const BOUNDED_BUCKETS: usize = 27;

/// Durations, counted in buckets that end at 1 µs, 2 µs, 4 µs and so on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Histogram {
    /// Up to the last that is in use, so that an idle thread's takes no memory.
    counts: pooled::Vec<u64>,
    sum: Duration,
    max: Duration,
}

impl Histogram {
    /// How many there are.
    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// Their exact sum.
    pub fn sum(&self) -> Duration {
        self.sum
    }

    /// The longest, exactly, or zero.
    pub fn max(&self) -> Duration {
        self.max
    }

    /// Each bucket's upper bound, and how many are at most that long, as Prometheus wants them.
    /// The bounds are always the same. Anything longer is only in [`count`](Histogram::count).
    pub fn buckets(&self) -> impl Iterator<Item = (Duration, u64)> {
        (0..BOUNDED_BUCKETS).scan(0, |count, bucket| {
            *count += self.counts.get(bucket).unwrap_or(&0);
            Some((Duration::from_micros(1 << bucket), *count))
        })
    }

    /// A duration that at least the share `share` of them, such as 0.99, do not exceed. Above
    /// 1 µs, it is less than twice the exact one.
    pub fn quantile(&self, share: f64) -> Duration {
        let rank = ((share * self.count() as f64).ceil() as u64).max(1);
        let bucket = self.buckets().find(|&(_, count)| count >= rank);
        bucket.map_or(self.max, |(bound, _)| bound.min(self.max))
    }

    /// There is none for a message that was sent before anybody counted.
    pub(crate) fn add(&mut self, duration: Option<Duration>) {
        let Some(duration) = duration else { return };
        let micros = (duration.as_nanos() as u64).div_ceil(1000);
        let bucket = (micros.next_power_of_two().ilog2() as usize).min(BOUNDED_BUCKETS);
        if self.counts.len() <= bucket {
            self.counts.resize(bucket + 1, 0);
        }
        self.counts[bucket] += 1;
        (self.sum, self.max) = (self.sum.saturating_add(duration), self.max.max(duration));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_holds_its_bound_and_quantiles_never_exceed_the_longest() {
        let mut it = Histogram::default();
        assert_eq!(it.quantile(0.5), Duration::ZERO);
        for nanos in [0, 1_000, 1_001, 2_000, 5_000] {
            it.add(Some(Duration::from_nanos(nanos)));
        }
        let counts: Vec<_> = it.buckets().map(|(_, count)| count).take(5).collect();
        assert_eq!(counts, [2, 4, 4, 5, 5]);
        let quantiles = [0.0, 0.4, 0.5, 1.0].map(|share| it.quantile(share).as_nanos());
        assert_eq!(quantiles, [1_000, 1_000, 2_000, 5_000]);

        let hour = Duration::from_secs(3600);
        it.add(Some(hour));
        assert_eq!((it.buckets().last().unwrap().1, it.count(), it.quantile(1.0)), (5, 6, hour));
    }
}
