//! Periodic messages. A ticker has one envelope at a time, and submits the next when that one is
//! delivered, so a stalled thread collects no backlog.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use sched_policies::{Constraint, Time};

use super::ids::EnvelopeId;

/// One beat of a [`Ticker`](crate::time::Ticker).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tick {
    pub(super) time: Time,
    pub(super) skipped: u64,
}

impl Tick {
    /// Its place on the grid: the start plus a whole number of periods.
    pub fn time(self) -> Time {
        self.time
    }

    /// How many ticks just before it were skipped, because the thread had not got to them.
    pub fn skipped(self) -> u64 {
        self.skipped
    }
}

/// Makes a tick's message, and lends it to the callback as an `Option<M>`.
pub(crate) type MakeTick = Arc<dyn Fn(Tick, &mut dyn FnMut(&mut dyn Any)) + Send + Sync>;

pub(crate) struct TickerConfig {
    pub(crate) period: Duration,
    /// How long after its release a tick is due.
    pub(crate) deadline: Duration,
    pub(crate) catches_up: bool,
    pub(crate) constraint: Constraint,
    pub(crate) make: MakeTick,
}

pub(crate) struct TickerState {
    /// The rules and the next tick's envelope, until the ticker stops.
    pub(super) active: Option<(TickerConfig, EnvelopeId)>,
    pub(super) skipped: u64,
    pub(super) has_handle: bool,
}
