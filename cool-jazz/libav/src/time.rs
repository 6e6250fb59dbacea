//! Inside this crate a timestamp is a signed count of nanoseconds, since a codec's first can be negative.

use std::time::Duration;

use ffmpeg_next::{Rational, Rescale};

pub(crate) const NANOSECONDS: Rational = Rational(1, SECOND as i32);
pub(crate) const MILLISECOND: i64 = 1_000_000;
pub(crate) const SECOND: i64 = 1_000_000_000;

/// Some nine years. A damaged file's timestamps are cut to this, so that sums of them do not overflow.
const LIMIT: i64 = 1 << 58;

pub(crate) fn to_nanos(ticks: i64, time_base: Rational) -> i64 {
    ticks.rescale(time_base, NANOSECONDS).clamp(-LIMIT, LIMIT)
}

pub(crate) fn to_ticks(nanos: i64, time_base: Rational) -> i64 {
    nanos.rescale(NANOSECONDS, time_base)
}

pub(crate) fn nanos(time: Duration) -> i64 {
    time.as_nanos().min(LIMIT as u128) as i64
}

/// An item's timestamp, which cannot be before zero.
pub(crate) fn item_time(nanos: i64) -> Duration {
    Duration::from_nanos(nanos.max(0) as u64)
}

/// The time base that counts samples.
pub(crate) fn per_sample(rate: u32) -> Rational {
    Rational(1, rate as i32)
}
