//! An alarm that concerns more threads than one call should deal with.
//!
//! The rest follow a piece at a time, whenever a thread leaves its processor, or else after a pause.
//! An alarm that stayed due would interrupt each thread as it began, and tie a kernel thread to it.

use std::time::Duration;

use crate::Time;

/// The most threads that one call deals with.
pub(super) const PIECE: usize = 64;
const PAUSE: Duration = Duration::from_micros(100);

/// When the alarm is to go on, if it has left some threads.
#[derive(Debug, Default)]
pub(super) struct Backlog(Option<Time>);

impl Backlog {
    /// The time for the alarm, given when the `next` thread is due.
    pub(super) fn alarm(&self, next: Time) -> Time {
        self.0.unwrap_or(next)
    }

    /// The alarm has dealt with a piece.
    pub(super) fn note_alarm(&mut self, next: Time, now: Time) {
        self.0 = (next <= now).then(|| now + PAUSE);
    }

    /// Whether to deal with a piece as a thread leaves its processor. Even the last is followed by
    /// an alarm, after which the other processors look at what has changed.
    #[must_use]
    pub(super) fn go_on(&mut self, next: Time, now: Time) -> bool {
        self.0.as_mut().filter(|_| next <= now).map(|alarm| *alarm = now + PAUSE).is_some()
    }
}
