//! Gives each datagram a release time, such that these sort them into the sender's order.
//!
//! One that comes in order is held for the jitter time. One that fills a gap is released a
//! nanosecond before its successor.

use std::collections::BTreeMap;
use std::time::Duration;

use cool_jazz::time::Time;

/// How far ahead of or behind the highest sequence number one can be, and be of the same run.
const WINDOW: i64 = 3000;
/// After this much silence, an old sequence number is a restart rather than a duplicate.
const SILENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(crate) struct Header {
    pub(crate) ssrc: u32,
    pub(crate) sequence: u16,
    pub(crate) timestamp: u32,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Arrival {
    /// Its number without the wrapping, and when to release it.
    Hold(i64, Time),
    Duplicate,
    /// Its successor has been released.
    TooLate,
    /// It does not belong to the run of datagrams so far.
    OutOfSequence,
}

pub(crate) struct Sequence {
    jitter: Duration,
    ssrc: u32,
    /// The release time and the timestamp of each recent datagram.
    seen: BTreeMap<i64, (Time, u32)>,
    last_received: Time,
    latest_release: Time,
}

impl Header {
    /// Whether the two may be the start of a new run. One stray datagram is not.
    pub(crate) fn is_near(self, other: Header) -> bool {
        let distance = (self.sequence.wrapping_sub(other.sequence) as i16).unsigned_abs();
        self.ssrc == other.ssrc && (1..=16).contains(&distance)
    }
}

impl Sequence {
    pub(crate) fn new(jitter: Duration) -> Self {
        let (last_received, latest_release) = (Time::ZERO, Time::ZERO);
        Self { jitter, ssrc: 0, seen: BTreeMap::new(), last_received, latest_release }
    }

    /// Lets the next datagram start a run, which is released after all of this one.
    pub(crate) fn restart(&mut self) {
        self.seen.clear();
        self.latest_release += nanos(WINDOW);
    }

    pub(crate) fn classify(&mut self, header: Header, now: Time) -> Arrival {
        let sequence = i64::from(header.sequence);
        let highest = self.seen.last_key_value().map(|(&number, _)| number);
        let ahead = highest.map_or(1, |highest| i64::from((sequence - highest) as i16));
        let number = highest.map_or(sequence, |highest| highest + ahead);
        let is_old_after_silence = ahead <= 0 && now - self.last_received > SILENCE;
        if highest.is_some()
            && (header.ssrc != self.ssrc || ahead.abs() > WINDOW || is_old_after_silence)
        {
            return Arrival::OutOfSequence;
        }
        let release = match self.seen.range(number..).next() {
            Some((&same, &(_, timestamp))) if same == number => {
                let is_same = timestamp == header.timestamp;
                return if is_same { Arrival::Duplicate } else { Arrival::OutOfSequence };
            }
            Some((successor, &(release, _))) => release - nanos(successor - number),
            None => (now + self.jitter).max(self.latest_release + nanos(ahead)),
        };
        if release < now {
            return Arrival::TooLate;
        }
        self.seen.insert(number, (release, header.timestamp));
        if self.seen.len() > WINDOW as usize {
            self.seen.pop_first();
        }
        (self.ssrc, self.last_received) = (header.ssrc, now);
        self.latest_release = self.latest_release.max(release);
        Arrival::Hold(number, release)
    }
}

fn nanos(count: i64) -> Duration {
    Duration::from_nanos(count.unsigned_abs())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Classifies (milliseconds, SSRC, sequence number, timestamp), with 100 ms of jitter.
    fn classify(arrivals: &[(u64, u32, u16, u32)]) -> Vec<Arrival> {
        let mut run = Sequence::new(Duration::from_millis(100));
        let classify = |&(millis, ssrc, sequence, timestamp)| {
            let now = Time::ZERO + Duration::from_millis(millis);
            run.classify(Header { ssrc, sequence, timestamp }, now)
        };
        arrivals.iter().map(classify).collect()
    }

    #[test]
    fn release_times_follow_the_senders_order_across_a_wrap() {
        let arrivals = [65_534, 2, 0, 65_533, 3, 1, 65_535].map(|sequence| (5, 7, sequence, 0));
        let held = classify(&arrivals).into_iter().map(|arrival| match arrival {
            Arrival::Hold(number, release) => (release, number),
            other => panic!("{other:?}"),
        });
        assert!(held.collect::<BTreeMap<_, _>>().into_values().eq(65_533..65_540));
    }

    #[test]
    fn what_does_not_fit_is_told_apart() {
        for (third, expected) in [
            ((20, 7, 12, 2), Arrival::Duplicate),
            ((111, 7, 11, 1), Arrival::TooLate),
            ((20, 8, 13, 3), Arrival::OutOfSequence),
            ((20, 7, 9000, 3), Arrival::OutOfSequence),
            ((20, 7, 10, 55), Arrival::OutOfSequence),
            ((2000, 7, 10, 0), Arrival::OutOfSequence),
        ] {
            assert_eq!(classify(&[(0, 7, 10, 0), (10, 7, 12, 2), third])[2], expected, "{third:?}");
        }
    }
}
