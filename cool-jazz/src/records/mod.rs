//! What the scheduler fills in for its observers: plain data, which [`trace`](crate::trace) hands out.

pub mod format;
mod histogram;
pub(crate) mod ring;
mod span;
mod stats;

pub use self::histogram::Histogram;
pub(crate) use self::ring::Ring;
pub(crate) use self::span::MessageSpan;
pub(crate) use self::stats::WaitFor;
pub use self::stats::{Activity, ThreadState, ThreadStats};
