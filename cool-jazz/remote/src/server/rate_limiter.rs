//! An export's share of the readers' time.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use cool_jazz::time::{self, Time};

/// An export's share of the time is one part in so many,
const SHARE: u32 = 20;
/// which it may exceed by this much. No message counts for more, as the kernel may have interrupted it.
const BURST: Duration = Duration::from_millis(1);

/// The time, in nanoseconds, by which an export will be back within its share.
#[derive(Default)]
pub(super) struct RateLimiter(AtomicU64);

impl RateLimiter {
    /// Adds a reader's work since `start`. Returns whether the export is over its share.
    pub(super) fn add(&self, start: Time) -> bool {
        let cost = SHARE * (time::now() - start).min(BURST);
        self.0.fetch_max(start.as_nanos(), Ordering::Relaxed);
        let earlier = self.0.fetch_add(cost.as_nanos() as u64, Ordering::Relaxed);
        Time::from_nanos(earlier) + cost > start + SHARE * BURST
    }

    pub(super) fn clear(&self) {
        self.0.store(0, Ordering::Relaxed);
    }
}
