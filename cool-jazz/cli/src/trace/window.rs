//! The part of a trace that a viewer is asked for.

use std::time::Duration;

use clap::Args;
use clap::builder::TypedValueParser;

use super::Nanos;

/// A part of a trace.
#[derive(Args, Clone, Copy)]
pub(crate) struct Window {
    /// Leave out what ends before so many seconds into the trace
    #[arg(long, value_name = "S", allow_negative_numbers = true)]
    #[arg(value_parser = str::parse::<f64>.try_map(Duration::try_from_secs_f64))]
    from: Option<Duration>,

    /// Leave out what begins after so many seconds into the trace
    #[arg(long, value_name = "S", allow_negative_numbers = true)]
    #[arg(value_parser = str::parse::<f64>.try_map(Duration::try_from_secs_f64))]
    to: Option<Duration>,
}

impl Window {
    pub(super) fn from(self) -> Nanos {
        self.from.map_or(0, nanos)
    }

    pub(super) fn to(self) -> Nanos {
        self.to.map_or(Nanos::MAX, nanos)
    }
}

fn nanos(duration: Duration) -> Nanos {
    duration.as_nanos().try_into().unwrap_or(Nanos::MAX)
}
