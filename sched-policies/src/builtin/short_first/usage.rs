//! How long a thread has computed lately.

use std::time::Duration;

use super::class::{Class, Level};
use crate::{Time, Why};

#[derive(Clone, Copy, Debug)]
pub(super) struct Usage {
    /// The time that it has run, less the time that it has slept.
    used: Duration,
    /// When it was last picked, left its processor or woke.
    since: Time,
    has_woken: bool,
    /// Its last run has been measured.
    pub(super) is_charged: bool,
    is_quantum_over: bool,
    /// Where it is queued. While it runs, it is the class in whose place it does.
    pub(super) class: Class,
    /// It runs ahead of a thread with a deadline.
    pub(super) is_ahead: bool,
    /// It runs on a turn that an earlier class has had to give up.
    pub(super) is_turn: bool,
}

impl Usage {
    pub(super) fn new(class: Class) -> Usage {
        let (used, has_woken, is_charged, is_quantum_over, is_ahead, is_turn) = Default::default();
        Usage {
            used,
            since: Time::ZERO,
            has_woken,
            is_charged,
            is_quantum_over,
            class,
            is_ahead,
            is_turn,
        }
    }

    pub(super) fn level(&self) -> Level {
        Level::after(self.used)
    }

    pub(super) fn quantum_left(&self) -> Duration {
        self.level().end() - self.used
    }

    /// For a thread that is running.
    pub(super) fn quantum_end(&self) -> Time {
        self.since + self.quantum_left()
    }

    pub(super) fn charge(&mut self, ran: Duration, now: Time) {
        self.is_quantum_over = ran >= self.quantum_left();
        (self.used, self.since) = (self.used + ran, now);
        (self.has_woken, self.is_charged) = (false, true);
        if self.is_quantum_over && self.level() == Level::LAST {
            self.used = Level::LAST.end() - Level::LAST.quantum();
        }
    }

    pub(super) fn is_rested(&self) -> bool {
        self.used.is_zero()
    }

    pub(super) fn excuse(&mut self) {
        self.used = Duration::ZERO;
    }

    /// A thread that wakes is never at the last level. It may have been granted a lock that short work wants.
    pub(super) fn woken(self, now: Time) -> Usage {
        let used = self.used.min(Level::SHORT.end()).saturating_sub(now - self.since);
        Usage { used, since: now, has_woken: true, is_quantum_over: false, ..self }
    }

    /// It tells whether the thread has just used up a quantum.
    pub(super) fn enqueue(&mut self, why: Why, now: Time) -> bool {
        if why == Why::Woken {
            *self = self.woken(now);
        } else if !self.is_charged && why != Why::Changed {
            // Its runs are too short to measure, so whatever made it sink is past.
            (self.used, self.since) = (self.used.saturating_sub(now - self.since), now);
        }
        (self.is_charged, self.is_ahead, self.is_turn) = (false, false, false);
        std::mem::take(&mut self.is_quantum_over)
    }

    /// Waiting behind shorter work counts as sleep for a thread that has woken. Otherwise one that serves
    /// many requests, and so always finds more to do, would never rise again.
    pub(super) fn pick(&mut self, now: Time) {
        if std::mem::take(&mut self.has_woken) && self.level() > Level::FIRST {
            self.used = self.used.saturating_sub(now - self.since);
        }
        self.since = now;
    }
}
