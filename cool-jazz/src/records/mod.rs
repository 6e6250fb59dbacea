//! What the scheduler fills in for its observers: plain data, which [`trace`](crate::trace) hands out.

pub mod format;
mod histogram;
mod misses;
pub(crate) mod ring;
mod span;
mod stats;
mod urgency;

pub use self::histogram::Histogram;
pub(crate) use self::misses::{Miss, WorstMisses};
pub(crate) use self::ring::Ring;
pub(crate) use self::span::MessageSpan;
pub(crate) use self::stats::WaitFor;
pub use self::stats::{Activity, ThreadState, ThreadStats};
pub use self::urgency::describe_urgency;
