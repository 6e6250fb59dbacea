//! Puts a session's timestamps on the runtime's timeline. Times here are in seconds.
//!
//! A track is anchored so that what arrives now is presented one latency from now. Where sender
//! reports tie the tracks to one clock, the others wait for the one that arrives latest.

use std::time::Duration;

use super::sequence::Header;

/// A timestamp that is this far off is a jump, and tracks this far apart have no common clock.
const JUMP: f64 = 3.0;
/// How long arrivals are watched before the anchor may move.
const DRIFT_WINDOW: f64 = 1.0;
const SENDER_REPORT: u8 = 200;

pub(crate) struct Timeline {
    latency: f64,
    tracks: Vec<TrackClock>,
}

#[derive(Default)]
struct TrackClock {
    clock_rate: f64,
    /// The latest report: its SSRC, and one instant by the wall clock and as a timestamp.
    report: Option<(u32, f64, u32)>,
    anchor: Option<Anchor>,
}

struct Anchor {
    /// The latest timestamp, without its wrapping.
    ticks: i64,
    /// What makes a timestamp into a position.
    offset: f64,
    /// The same for the sender's wall clock, if there is a report.
    wall_offset: Option<f64>,
    /// The highest timestamp so far, and the offset that is applied. That changes only with a
    /// higher one, so that a picture's pieces and the B-frames before it stay in order.
    applied: (i64, f64),
    window_ends: f64,
    /// The least time from arrival to presentation, in the window before and in this one.
    margins: [f64; 2],
}

/// RTCP packets have types that no payload has, so they can share a port.
pub(crate) fn is_rtcp(datagram: &[u8]) -> bool {
    matches!(datagram, [0x80..0xc0, 192..=223, _, _, _, _, _, _, ..])
}

impl Timeline {
    pub(crate) fn new(latency: Duration, clock_rates: impl Iterator<Item = u32>) -> Self {
        let track = |rate: u32| TrackClock { clock_rate: rate.into(), ..TrackClock::default() };
        Self { latency: latency.as_secs_f64(), tracks: clock_rates.map(track).collect() }
    }

    /// Takes in an RTCP packet. Only sender reports matter.
    pub(crate) fn on_rtcp(&mut self, track: usize, datagram: &[u8]) {
        if let [[_, SENDER_REPORT, ..], ssrc, seconds, fraction, timestamp, ..] =
            *datagram.as_chunks::<4>().0
        {
            let [ssrc, seconds, fraction, timestamp] =
                [ssrc, seconds, fraction, timestamp].map(u32::from_be_bytes);
            let wall = f64::from(seconds) + f64::from(fraction) / 2_f64.powi(32);
            self.tracks[track].report = Some((ssrc, wall, timestamp));
        }
    }

    pub(crate) fn restart(&mut self, track: usize) {
        self.tracks[track].anchor = None;
    }

    /// The position of a datagram that arrives at position `now`.
    pub(crate) fn position_of(&mut self, track: usize, header: Header, now: Duration) -> Duration {
        let mut anchor = self.tracks[track].update_anchor(header, now.as_secs_f64(), self.latency);
        if anchor.ticks > anchor.applied.0 {
            let others = self.tracks.iter().filter_map(|track| track.anchor.as_ref()?.wall_offset);
            let waits = others.filter_map(|other| Some(other - anchor.wall_offset?));
            let wait = waits.filter(|&wait| wait < JUMP).fold(0.0, f64::max);
            anchor.applied = (anchor.ticks, anchor.offset + wait);
        }
        let position = anchor.ticks as f64 / self.tracks[track].clock_rate + anchor.applied.1;
        self.tracks[track].anchor = Some(anchor);
        Duration::from_secs_f64(position.max(0.0))
    }
}

impl TrackClock {
    /// Takes the anchor, brought up to date.
    fn update_anchor(&mut self, header: Header, now: f64, latency: f64) -> Anchor {
        let since = |earlier: u32| header.timestamp.wrapping_sub(earlier) as i32;
        let before = self.anchor.as_ref().map_or(header.timestamp.into(), |anchor| anchor.ticks);
        let ticks = before + i64::from(since(before as u32));
        let seconds = ticks as f64 / self.clock_rate;
        let offset = now + latency - seconds;
        let (window_ends, margins, applied) =
            (now + DRIFT_WINDOW, [latency; 2], (i64::MIN, offset));
        let fresh = Anchor { ticks, offset, wall_offset: None, applied, window_ends, margins };
        let kept = self.anchor.take().filter(|anchor| (anchor.offset - offset).abs() <= JUMP);
        let mut anchor = kept.unwrap_or(fresh);
        anchor.ticks = ticks;
        anchor.correct_drift(seconds + anchor.offset - now, now, latency);

        let position = seconds + anchor.offset;
        let report = self.report.filter(|&(ssrc, ..)| ssrc == header.ssrc);
        anchor.wall_offset = report
            .map(|(_, wall, then)| position - wall - f64::from(since(then)) / self.clock_rate);
        anchor
    }
}

impl Anchor {
    /// Moves the anchor if the sender's clock has drifted or the route has changed. It takes two
    /// windows in a row, so that one hiccup moves nothing.
    fn correct_drift(&mut self, margin: f64, now: f64, latency: f64) {
        let [before, least] = [self.margins[0], self.margins[1].min(margin)];
        self.margins = [before, least];
        if now < self.window_ends {
            return;
        }
        let steady = latency.clamp(before.min(least), before.max(least));
        let shift = if (steady - latency).abs() > latency / 2.0 { latency - steady } else { 0.0 };
        self.offset += shift;
        (self.window_ends, self.margins) = (now + DRIFT_WINDOW, [least + shift, f64::INFINITY]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two tracks whose ticks are milliseconds, with 400 ms of latency.
    fn timeline() -> Timeline {
        Timeline::new(Duration::from_millis(400), [1000, 1000].into_iter())
    }

    /// The milliseconds from a datagram's arrival to its presentation.
    fn margin(timeline: &mut Timeline, track: usize, timestamp: u32, now: u32) -> i64 {
        let header = Header { ssrc: 7, sequence: 0, timestamp };
        let position = timeline.position_of(track, header, Duration::from_millis(now.into()));
        (position.as_secs_f64() * 1000.0).round() as i64 - i64::from(now)
    }

    #[test]
    fn timestamps_may_wrap_step_back_and_jump() {
        let mut timeline = timeline();
        let arrivals = [(u32::MAX - 9, 0), (70, 40), (30, 80), (900_000, 120), (900_040, 170)];
        let margins = arrivals.map(|(timestamp, now)| margin(&mut timeline, 0, timestamp, now));
        assert_eq!(margins, [400, 440, 360, 400, 390]);
    }

    #[test]
    fn a_sender_whose_clock_drifts_stays_near_the_latency() {
        for speed in [999, 1001] {
            let mut timeline = timeline();
            for step in 0..36_000 {
                let margin = margin(&mut timeline, 0, step * speed / 10, step * 100);
                assert!((190..=610).contains(&margin), "{margin} ms at step {step}");
            }
        }
    }

    #[test]
    fn one_hiccup_does_not_move_the_anchor() {
        let mut timeline = timeline();
        for timestamp in (0..9000).step_by(20) {
            let now = if (3100..3800).contains(&timestamp) { 3800 } else { timestamp };
            let delay = i64::from(now - timestamp);
            assert_eq!(margin(&mut timeline, 0, timestamp, now), 400 - delay);
        }
    }

    /// By the senders' reports, 5,000 on the first track is 80,000 on the second.
    fn tied_timeline() -> Timeline {
        let mut timeline = timeline();
        for (track, timestamp) in [(0, 5000), (1, 80_000)] {
            let words = [0x80c8_0006, 7, 3_900_000_000, 0, timestamp, 0, 0];
            timeline.on_rtcp(track, &words.map(u32::to_be_bytes).concat());
        }
        timeline
    }

    #[test]
    fn sender_reports_make_the_early_track_wait() {
        let mut timeline = tied_timeline();
        assert_eq!(margin(&mut timeline, 0, 5000, 0), 400);
        assert_eq!(margin(&mut timeline, 0, 5700, 660), 440);
        assert_eq!(margin(&mut timeline, 1, 80_000, 700), 400);
        // A B-frame goes with the picture that it comes before.
        assert_eq!(margin(&mut timeline, 0, 5660, 700), 360);
        assert_eq!(margin(&mut timeline, 0, 5720, 720), 1100);
    }

    #[test]
    fn a_wait_does_not_begin_between_the_pieces_of_a_picture() {
        let mut timeline = tied_timeline();
        assert_eq!(margin(&mut timeline, 0, 5000, 0), 400);
        assert_eq!(margin(&mut timeline, 0, 5160, 60), 500);
        assert_eq!(margin(&mut timeline, 1, 80_000, 60), 400);
        // Its second piece, a B-frame before it, and the next picture.
        let margins = [5160, 5120, 5320].map(|timestamp| margin(&mut timeline, 0, timestamp, 60));
        assert_eq!(margins, [500, 460, 720]);
    }

    #[test]
    fn a_track_waits_from_its_first_datagram() {
        let mut timeline = tied_timeline();
        assert_eq!(margin(&mut timeline, 1, 80_000, 0), 400);
        assert_eq!(margin(&mut timeline, 0, 5300, 0), 700);
    }
}
