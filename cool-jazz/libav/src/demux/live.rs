//! Keeps a sender's timestamps near the pipeline's clock, which runs at another rate and can be paused.

use crate::time::{MILLISECOND, SECOND};

/// What has piled up before the start is played if it is no longer than this. It stays as added delay.
const MAX_BACKLOG: i64 = 500 * MILLISECOND;
/// A packet that is further ahead of the clock shows a jump, as after a pause.
const MAX_LEAD: i64 = SECOND;
/// The timestamps are moved if every packet in a window has come this much after its time.
const MAX_LAG: i64 = 50 * MILLISECOND;
const WINDOW: i64 = 2 * SECOND;

pub(super) struct LiveOffset {
    offset: i64,
    window_start: i64,
    /// How far ahead of the clock the window's promptest packet was.
    best_lead: i64,
}

impl LiveOffset {
    /// Begins at the clock's `position`, when the packets up to `newest` have already come.
    pub(super) fn new(newest: i64, position: i64) -> LiveOffset {
        let offset = position - (newest - MAX_BACKLOG).max(0);
        LiveOffset { offset, window_start: position, best_lead: i64::MIN }
    }

    /// What to add to the `time` of a packet that has come at `position`.
    pub(super) fn update(&mut self, time: i64, position: i64) -> i64 {
        let lead = time + self.offset - position;
        self.best_lead = self.best_lead.max(lead);
        if lead > MAX_LEAD || position - self.window_start >= WINDOW {
            if !(-MAX_LAG..=MAX_LEAD).contains(&self.best_lead) {
                self.offset -= self.best_lead;
            }
            (self.window_start, self.best_lead) = (position, i64::MIN);
        }
        self.offset
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How far each of `count` packets, 40 ms apart, is ahead of the clock. All is in milliseconds.
    fn leads(backlog: i64, count: i64, arrival: impl Fn(i64) -> i64) -> Vec<i64> {
        let mut live = LiveOffset::new(backlog * MILLISECOND, 0);
        let lead = |time: i64| {
            let (position, time) = (arrival(time) * MILLISECOND, time * MILLISECOND);
            (time + live.update(time, position) - position) / MILLISECOND
        };
        (0..count).map(|n| 40 * n).map(lead).collect()
    }

    #[test]
    fn only_the_end_of_a_long_backlog_is_played() {
        let leads = leads(3000, 500, |time| (time - 3000).max(0));
        assert_eq!((leads[0], leads[75], leads[499]), (-2500, 500, 500));
    }

    #[test]
    fn a_stall_and_its_burst_move_nothing() {
        let leads = leads(0, 500, |time| if (3000..4500).contains(&time) { 4500 } else { time });
        assert_eq!((leads[75], leads[499]), (-1500, 0));
    }

    #[test]
    fn a_slow_or_a_fast_sender_stays_near_the_clock_for_a_day() {
        for rate in [9_998, 10_002] {
            let leads = leads(0, 25 * 86_400, |time| time * rate / 10_000);
            assert!(leads.iter().all(|lead| (-55..=1000).contains(lead)));
        }
    }

    #[test]
    fn a_pause_is_left_out() {
        let leads = leads(0, 1000, |time| time.min(2000).max(time - 20_000));
        assert!(leads.iter().all(|lead| (0..=1000).contains(lead)));
    }
}
