//! The table of tickers.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use cool_jazz_collections::{Place, Slab};
use sched_policies::{Constraint, Time};

use super::ids::{EnvelopeId, TickerId, kind};

/// One beat of a [`Ticker`](crate::time::Ticker) or an [`Interval`](crate::time::Interval).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tick {
    time: Time,
    skipped: u64,
}

impl Tick {
    pub(crate) fn new(time: Time, skipped: u64) -> Tick {
        Tick { time, skipped }
    }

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

/// A ticker's record lasts until it has stopped and its handle has gone.
#[derive(Default)]
pub(super) struct Tickers(Slab<kind::Ticker, Ticker>);

struct Ticker {
    ticking: Option<Ticking>,
    skipped: u64,
    has_handle: bool,
}

pub(super) struct Ticking {
    pub(super) config: TickerConfig,
    /// That of the next tick.
    pub(super) envelope: EnvelopeId,
    /// Among the tickers of its mailbox.
    pub(super) place: Place,
}

const STOPPED: &str = "a ticker with an envelope has not stopped";

impl TickerConfig {
    /// The tick that one released at `release` stands for by `now`.
    pub(super) fn tick(&self, release: Time, now: Time) -> Tick {
        let (behind, period) = ((now - release).as_nanos(), self.period.as_nanos());
        let skipped = if self.catches_up { 0 } else { behind / period };
        let time = release + Duration::from_nanos((skipped * period) as u64);
        Tick { time, skipped: skipped as u64 }
    }
}

impl Tickers {
    /// `link` gives its first envelope and its place in the mailbox.
    pub(super) fn start(
        &mut self,
        config: TickerConfig,
        link: impl FnOnce(TickerId) -> (EnvelopeId, Place),
    ) -> TickerId {
        let id = self.0.insert(Ticker { ticking: None, skipped: 0, has_handle: true });
        let (envelope, place) = link(id);
        self.0[id].ticking = Some(Ticking { config, envelope, place });
        id
    }

    /// `None` if it had stopped.
    #[must_use]
    pub(super) fn stop(&mut self, id: TickerId) -> Option<Ticking> {
        let ticking = self.0[id].ticking.take()?;
        if !self.0[id].has_handle {
            self.0.release(id);
        }
        Some(ticking)
    }

    pub(super) fn drop_handle(&mut self, id: TickerId) {
        self.0[id].has_handle = false;
        if !self.is_ticking(id) {
            self.0.release(id);
        }
    }

    pub(super) fn advance(&mut self, id: TickerId, envelope: EnvelopeId, skipped: u64) {
        let ticker = &mut self.0[id];
        ticker.ticking.as_mut().expect(STOPPED).envelope = envelope;
        ticker.skipped += skipped;
    }

    pub(super) fn get(&self, id: TickerId) -> &Ticking {
        self.0[id].ticking.as_ref().expect(STOPPED)
    }

    pub(super) fn is_ticking(&self, id: TickerId) -> bool {
        self.0[id].ticking.is_some()
    }

    pub(super) fn skipped(&self, id: TickerId) -> u64 {
        self.0[id].skipped
    }
}
