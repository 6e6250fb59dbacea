//! How many waiters without a key a descriptor keeps.
//!
//! A caller of a `poll_` method never says that it has gone. So at a limit they are all woken and
//! forgotten, and those that are still there come back, perhaps with other wakers. If they are more
//! than the limit, they cause the next sweep at once. So the limit doubles while sweeps come
//! quickly, until all fit. It halves while they come slowly, as when wakers are abandoned one by one.

use std::time::Duration;

const MIN_LIMIT: usize = 32;
/// It bounds even a loop that does nothing but abandon wakers.
const MAX_LIMIT: usize = 1 << 16;
/// A sweep that comes within this of the last one is quick.
const QUICK: Duration = Duration::from_secs(1);

pub(crate) struct WaiterLimit {
    limit: usize,
    quick_until: Duration,
}

impl Default for WaiterLimit {
    fn default() -> WaiterLimit {
        WaiterLimit { limit: MIN_LIMIT, quick_until: Duration::ZERO }
    }
}

impl WaiterLimit {
    pub(crate) fn limit(&self) -> usize {
        self.limit
    }

    pub(crate) fn note_sweep(&mut self, now: Duration) {
        let limit = if now < self.quick_until { self.limit * 2 } else { self.limit / 2 };
        *self = WaiterLimit { limit: limit.clamp(MIN_LIMIT, MAX_LIMIT), quick_until: now + QUICK };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_follows_the_rate_at_which_wakers_are_abandoned() {
        let (mut waiter_limit, mut now) = (WaiterLimit::default(), Duration::ZERO);
        for (each_second, most) in [(10, 32), (1000, 2048), (10_000_000, MAX_LIMIT), (10, 32)] {
            let sweep = |_| {
                now += Duration::from_secs(waiter_limit.limit() as u64) / each_second;
                waiter_limit.note_sweep(now);
                waiter_limit.limit()
            };
            let limits: Vec<_> = (0..40).map(sweep).collect();
            assert!(limits[20..].iter().all(|&limit| most / 4 <= limit && limit <= most));
        }
    }
}
