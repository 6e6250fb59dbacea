//! Finding out what a runtime does, and why something was late.
//!
//! | To | Use |
//! |---|---|
//! | Record every decision, for `jazz why`, `jazz timeline` and `jazz export` | [`Recorder`] |
//! | Feed a metrics exporter | [`Handle::stats`](crate::Handle::stats) |
//! | Watch a running program with `jazz top` | [`Monitor`] |
//! | Have `tracing` spans follow messages | [`Builder::spans`](crate::Builder::spans) |
//!
//! Each costs nothing until it is turned on.

#[doc(hidden)]
pub mod format;
mod histogram;
mod monitor;
mod recorder;
mod report;
mod ring;
mod spans;
mod stats;
mod subscriber;
pub(crate) mod usage;
mod writer;

pub use self::histogram::Histogram;
pub use self::monitor::Monitor;
pub use self::recorder::{Recorder, Recording, Totals};
pub(crate) use self::report::{flush_reports, report};
pub(crate) use self::ring::Ring;
pub(crate) use self::spans::{MessageSpan, in_span, switch_span};
pub(crate) use self::stats::WaitFor;
pub use self::stats::{Activity, Stats, ThreadState, ThreadStats};
pub(crate) use self::subscriber::Tracer;
