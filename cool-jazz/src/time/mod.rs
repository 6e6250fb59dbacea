//! The clock, sleeps, timeouts and periodic messages.
//!
//! Timers are never early and are not rounded. [`Duration::MAX`] and [`Time::NEVER`] mean never,
//! wherever a time is taken. To delay a message, give its send a
//! [`release`](crate::port::Sending::release) time.

mod fallback;
mod interval;
mod io_waits;
mod sleep;
mod ticker;
mod timeout;
mod work;

use std::time::{Duration, Instant};

pub use sched_policies::Time;

pub use self::interval::{Interval, interval};
pub(crate) use self::io_waits::note_io_wait;
pub use self::sleep::{Sleep, sleep};
pub(crate) use self::ticker::Tickers;
pub use self::ticker::{Ticker, TickerBuilder};
pub use self::timeout::{Elapsed, Timeout, timeout};
pub use self::work::work;
use crate::domain::{Shared, current};
use crate::platform;
pub use crate::scheduler::Tick;

/// The time on the current runtime's clock, or outside any runtime on the system's monotonic
/// clock. Outside a simulation's run, ask [`Handle::now`](crate::Handle::now) instead.
pub fn now() -> Time {
    current::with_runtime(|here| here.map_or_else(platform::now, |shared| shared.now()))
}

/// A moment, given as a [`Time`], as a [`Duration`] from now, or as an [`Instant`].
#[derive(Clone, Copy, Debug)]
pub struct When(Moment);

#[derive(Clone, Copy, Debug)]
enum Moment {
    At(Time),
    After(Duration),
    Real(Instant),
}

impl When {
    #[inline]
    pub(crate) fn on(self, shared: &Shared) -> Time {
        self.by(|| shared.now())
    }

    #[inline]
    fn by(self, now: impl FnOnce() -> Time) -> Time {
        match self.0 {
            Moment::At(time) => time,
            Moment::After(duration) => now() + duration,
            Moment::Real(instant) => {
                // Reading this clock first can only make the result later, never early.
                let real = Instant::now();
                now() + instant.duration_since(real) - real.duration_since(instant)
            }
        }
    }
}

impl From<Time> for When {
    #[inline]
    fn from(time: Time) -> When {
        When(Moment::At(time))
    }
}

impl From<Duration> for When {
    #[inline]
    fn from(duration: Duration) -> When {
        When(Moment::After(duration))
    }
}

impl From<Instant> for When {
    fn from(instant: Instant) -> When {
        When(Moment::Real(instant))
    }
}
