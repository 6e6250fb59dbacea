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

mod files;
mod history;
mod miss_files;
mod monitor;
mod recorder;
mod stats;
mod stream;
mod writer;

pub use self::monitor::Monitor;
pub use self::recorder::{Recorder, Recording};
pub use self::stats::Stats;
pub use self::writer::Totals;
pub use crate::records::{Activity, Histogram, ThreadState, ThreadStats};
#[doc(hidden)]
pub use crate::records::{describe_urgency, format};
