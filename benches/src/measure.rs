//! The instruments that scenarios share.

use std::thread;
use std::time::{Duration, Instant};

use crate::kernel;
use crate::scenario::Sample;

pub(crate) fn nanos_each(elapsed: Duration, count: u64) -> Sample {
    Sample::new(elapsed.as_nanos() as f64 / count as f64)
}

pub(crate) fn sleep_until(time: Instant) {
    thread::sleep(time.saturating_duration_since(Instant::now()));
}

/// Times an operation by repeating it for a fixed time, so that slow and fast runtimes take
/// equally long to measure.
pub(crate) struct Iterations {
    start: Instant,
    count: u64,
}

impl Iterations {
    const DURATION: Duration = Duration::from_millis(300);
    const ITERATIONS_PER_CLOCK_READ: u64 = 1024;

    pub(crate) fn start() -> Self {
        Self { start: Instant::now(), count: 0 }
    }

    /// The number of the next iteration, from 1, or nothing once time is up.
    pub(crate) fn next(&mut self) -> Option<u64> {
        let reads_clock =
            self.count > 0 && self.count.is_multiple_of(Self::ITERATIONS_PER_CLOCK_READ);
        if reads_clock && self.start.elapsed() >= Self::DURATION {
            return None;
        }
        self.count += 1;
        Some(self.count)
    }

    /// The number of the current iteration.
    pub(crate) fn current(&self) -> u64 {
        self.count
    }

    pub(crate) fn nanos_each(&self, operations_per_iteration: u64) -> Sample {
        nanos_each(self.start.elapsed(), self.count * operations_per_iteration)
    }
}

/// Releases on a fixed grid, and how late each was seen. None is skipped, so a stall counts
/// against every release that it delays.
pub(crate) struct Releases {
    start: Instant,
    cpu_at_start: Duration,
    period: Duration,
    count: usize,
    lateness: Vec<Duration>,
}

impl Releases {
    pub(crate) fn start(count: usize, period: Duration) -> Self {
        Self::start_at(Instant::now(), count, period)
    }

    /// The first release is a period after `start`.
    pub(crate) fn start_at(start: Instant, count: usize, period: Duration) -> Self {
        let lateness = Vec::with_capacity(count);
        Self { cpu_at_start: kernel::cpu_time(), start, period, count, lateness }
    }

    /// The first release that has not been seen.
    pub(crate) fn next(&self) -> Option<Instant> {
        let seen = self.lateness.len();
        (seen < self.count).then(|| self.start + self.period * (seen as u32 + 1))
    }

    /// Notes that the next release is seen now.
    pub(crate) fn seen(&mut self) {
        let release = self.next().expect("a release is left");
        let lateness = Instant::now().checked_duration_since(release);
        self.lateness.push(lateness.expect("a timer is never early"));
    }

    /// Sees every release from a task.
    pub(crate) async fn await_all<F: Future>(mut self, sleep_until: impl Fn(Instant) -> F) -> Self {
        while let Some(release) = self.next() {
            sleep_until(release).await;
            self.seen();
        }
        self
    }

    /// Sees every release from this kernel thread.
    pub(crate) fn sleep_through(mut self) -> Self {
        while let Some(release) = self.next() {
            sleep_until(release);
            self.seen();
        }
        self
    }

    /// The process's CPU time since the start, as a share of one CPU. It shows up spinning.
    pub(crate) fn cpu_percent(&self) -> f64 {
        100.0 * (kernel::cpu_time() - self.cpu_at_start).div_duration_f64(self.start.elapsed())
    }

    /// Lateness in microseconds, with the quantile `per_mille` as the value.
    pub(crate) fn lateness(self, per_mille: usize) -> Sample {
        assert_eq!(self.lateness.len(), self.count, "every release is seen");
        delays(self.lateness, per_mille)
    }
}

/// Quantiles in microseconds, with `per_mille` as the value.
pub(crate) fn delays(mut delays: Vec<Duration>, per_mille: usize) -> Sample {
    delays.sort_unstable();
    let micros = |per_mille| quantile(&delays, per_mille).as_nanos() as f64 / 1e3;
    Sample::new(micros(per_mille))
        .with("p50", micros(500))
        .with("p99", micros(990))
        .with("p999", micros(999))
        .with("max", micros(1000))
}

/// The least of the figures that at least `per_mille` of them do not exceed.
fn quantile<T: Copy>(sorted: &[T], per_mille: usize) -> T {
    sorted[(sorted.len() * per_mille).div_ceil(1000) - 1]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_by_nearest_rank() {
        let figures: Vec<_> = (1..=200).collect();
        assert_eq!([500, 990, 999, 1000].map(|at| quantile(&figures, at)), [100, 198, 200, 200]);
    }
}
