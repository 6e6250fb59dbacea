//! Chooses the misses that deserve a file: the worst of each period.

use std::time::Duration;

use sched_policies::Time;

const DAY: u64 = 24 * 3600;
/// In seconds from the start. They are short, so that a miss at start-up hides few others.
const FIRST_PERIOD_ENDS: [u64; 3] = [1, 60, 3600];

pub(crate) struct WorstMisses {
    start: Time,
    period_end: Time,
    /// The block of the ring with which the period began.
    period: u64,
    worst_of_period: Option<Duration>,
    worst_of_all: Option<Duration>,
    unwritten: Option<Miss>,
}

/// A miss that is to be written.
#[derive(Clone, Copy)]
pub(crate) struct Miss {
    /// The block of the ring with which its period began.
    pub(crate) period: u64,
    pub(crate) is_worst_of_all: bool,
}

impl WorstMisses {
    /// Periods count from `start`. With [`Time::NEVER`], there is only one.
    pub(crate) fn new(start: Time) -> WorstMisses {
        WorstMisses {
            start,
            period_end: start,
            period: 0,
            worst_of_period: None,
            worst_of_all: None,
            unwritten: None,
        }
    }

    #[inline(always)]
    pub(crate) fn is_period_over(&self, now: Time) -> bool {
        now >= self.period_end
    }

    pub(crate) fn begin_period(&mut self, now: Time, block: u64) {
        let age = (now - self.start).as_secs();
        let end = FIRST_PERIOD_ENDS.into_iter().find(|&end| age < end);
        self.period_end = self.start + Duration::from_secs(end.unwrap_or((age / DAY + 1) * DAY));
        (self.period, self.worst_of_period) = (block, None);
    }

    /// Whether it is to be written. If another still is, they share a file.
    pub(crate) fn note(&mut self, lateness: Duration) -> bool {
        let lateness = Some(lateness);
        if lateness <= self.worst_of_period {
            return false;
        }
        let new = Miss { period: self.period, is_worst_of_all: false };
        self.unwritten.get_or_insert(new).is_worst_of_all |= lateness > self.worst_of_all;
        (self.worst_of_period, self.worst_of_all) = (lateness, self.worst_of_all.max(lateness));
        true
    }

    /// Whether the miss of an earlier period has yet to be written.
    pub(crate) fn is_behind(&self) -> bool {
        self.unwritten.is_some_and(|miss| miss.period != self.period)
    }

    pub(crate) fn take(&mut self) -> Option<Miss> {
        self.unwritten.take()
    }
}
