use std::time::Duration;

use super::{Tick, Time, now, sleep};

/// Ticks every `period`, for a loop in a task. The first tick is at once.
///
/// A loop that falls behind gets only the latest tick, in phase, and [`Tick::skipped`] counts the rest.
/// The task keeps its own urgency. For ticks that have deadlines, use [`Port::every`](crate::Port::every).
///
/// # Panics
/// If `period` is zero.
#[track_caller]
pub fn interval(period: Duration) -> Interval {
    assert!(!period.is_zero(), "an interval's period must be longer than zero");
    Interval { period, next: None }
}

/// The ticks of [`interval`].
#[derive(Debug)]
pub struct Interval {
    period: Duration,
    /// It is unknown until the first tick, as only then is it sure to be on a runtime's clock.
    next: Option<Time>,
}

impl Interval {
    /// Waits for the next tick.
    ///
    /// # Cancel safety
    /// Dropping the future loses no tick.
    pub async fn tick(&mut self) -> Tick {
        let due = *self.next.get_or_insert_with(now);
        sleep(due).await;
        let (behind, period) = ((now() - due).as_nanos(), self.period.as_nanos());
        let time = due + Duration::from_nanos((behind - behind % period) as u64);
        self.next = Some(time + self.period);
        Tick::new(time, (behind / period) as u64)
    }
}
