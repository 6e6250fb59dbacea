//! Makes one timeline of recordings that have been joined, in a container such as MPEG-TS that allows it.

use std::ops::RangeInclusive;

use crate::time::{MILLISECOND, SECOND};

/// A step from where a track was expected that is outside these is taken for a join.
const STEPS: RangeInclusive<i64> = -500 * MILLISECOND..=10 * SECOND;
/// How far apart the tracks are at one place in the container.
const MAX_INTERLEAVE: i64 = 2 * SECOND;

#[derive(Default)]
pub(super) struct Joins {
    /// What is added to each track. They reach a join one after the other.
    offsets: [i64; 2],
    /// What is added since the last join.
    newest: i64,
    /// The latest time of any track.
    reached: i64,
}

impl Joins {
    /// What to add to a packet at `time`, on a track that was `expected` to go on from there.
    pub(super) fn offset(&mut self, track: usize, time: i64, expected: Option<i64>) -> i64 {
        let fits = |offset: &i64| {
            let (time, expected) = (time + offset, expected.unwrap_or(time + offset));
            // A track that has only been silent comes back beside the other.
            STEPS.contains(&(time - expected))
                || (time > expected && (time - self.reached).abs() <= MAX_INTERLEAVE)
        };
        let own = expected.map(|_| self.offsets[track]);
        let found = own.into_iter().chain([self.newest]).find(fits);
        self.offsets[track] = found.unwrap_or_else(|| {
            self.newest = self.reached.max(expected.unwrap_or(0)) - time;
            self.newest
        });
        self.reached = self.reached.max(time + self.offsets[track]);
        self.offsets[track]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes each packet's track and time, and gives its new time. Each lasts a second.
    fn timeline(packets: impl IntoIterator<Item = (usize, i64)>) -> Vec<i64> {
        let (mut joins, mut expected) = (Joins::default(), [None; 2]);
        let place = |(track, time): (usize, i64)| {
            let time = time * SECOND + joins.offset(track, time * SECOND, expected[track]);
            expected[track] = Some(time + SECOND);
            time / SECOND
        };
        packets.into_iter().map(place).collect()
    }

    #[test]
    fn the_tracks_cross_a_join_one_by_one_and_stay_in_step() {
        let packets = [(0, 7), (1, 7), (0, 8), (0, 0), (1, 8), (1, 0), (0, 99), (1, 99)];
        assert_eq!(timeline(packets), [7, 7, 8, 9, 8, 9, 10, 10]);
    }

    #[test]
    fn a_long_silence_on_one_track_is_no_join() {
        let packets = [(1, 0)].into_iter().chain((0..30).map(|time| (0, time))).chain([(1, 28)]);
        assert_eq!(timeline(packets).last(), Some(&28));
    }
}
