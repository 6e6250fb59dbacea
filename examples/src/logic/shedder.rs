//! Decides which pictures are not decoded: under overload, and after a loss.
//!
//! It goes by how long a packet has waited for the decoder. First go the pictures that nothing
//! refers to. If the wait still does not shrink, so does the rest of the group.

use std::sync::Arc;
use std::time::Duration;

use cool_jazz::time::Time;

use crate::codec::nal;
use crate::media::{Gap, Packet};
use crate::stats::{Counter, Counts};

/// The waits at which the heaviest stream sheds single pictures, and groups.
const BEHIND: Duration = Duration::from_millis(100);
const FAR_BEHIND: Duration = Duration::from_millis(140);
/// Short of this wait, a stream first sees whether another's shedding a group was enough.
const CRITICAL: Duration = Duration::from_millis(190);
/// How long a stream is watched to see whether it is catching up, as it soon does after a stall.
const TREND_WINDOW: Duration = Duration::from_millis(100);

pub struct Shedder {
    counts: Arc<Counts>,
    /// The part of those waits that this stream puts up with. Zero sheds nothing for overload.
    limit_scale: f64,
    /// How many groups all streams have shed.
    groups: Arc<Counter>,
    /// When the window began, and the wait and that count then.
    window: Option<(Time, Duration, u64)>,
    /// The count of stale frames when a picture was last shed.
    stale_before: u64,
    next_count: u64,
    state: State,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// Pictures before this position build on others that were not decoded.
    Playing(Duration),
    Shedding,
    AwaitingKey,
}

impl Shedder {
    /// `share` is the stream's weight over the greatest weight, or `None` if it must not shed.
    pub fn new(counts: Arc<Counts>, groups: Arc<Counter>, share: Option<f64>) -> Self {
        let limit_scale = share.map_or(0.0, |share| 0.3 + 0.7 * share);
        Self {
            counts,
            limit_scale,
            groups,
            window: None,
            stale_before: 0,
            next_count: 0,
            state: State::Playing(Duration::ZERO),
        }
    }

    /// A packet that is shed comes back empty: the decoder still learns from it that time moves on.
    pub fn adapt(&mut self, mut packet: Packet, waited: Duration, now: Time) -> Packet {
        if packet.count.is_some_and(|it| std::mem::replace(&mut self.next_count, it + 1) != it) {
            packet.gap = Some(Gap::Loss);
        }
        let may_shed = self.limit_scale > 0.0 && packet.timing.pts.is_some();
        let should_shed_group = may_shed && self.should_shed_group(waited, now);
        self.state = match (self.state, packet.gap) {
            _ if should_shed_group => State::Shedding,
            (_, Some(Gap::Seek)) => State::Playing(Duration::ZERO),
            (State::Playing(_), None) => self.state,
            _ if packet.is_key => {
                packet.gap = Some(Gap::Loss);
                State::Playing(packet.timing.pts.unwrap_or_default())
            }
            (_, Some(Gap::Loss)) => State::AwaitingKey,
            (waiting, None) => waiting,
        };

        let stale = self.counts.stale.get();
        let is_behind = waited > BEHIND.mul_f64(self.limit_scale) || stale > self.stale_before;
        let is_needed = packet.is_key || nal::is_reference(&packet.data);
        let is_playing = matches!(self.state, State::Playing(_));
        let count = match self.state {
            State::Playing(from) if packet.timing.pts < Some(from) => &self.counts.shed,
            State::Playing(_) if is_needed || !(may_shed && is_behind) => return packet,
            State::Playing(_) | State::Shedding => &self.counts.shed,
            State::AwaitingKey => &self.counts.undecodable,
        };
        self.stale_before = stale;
        count.add(packet.timing.pts.take().is_some().into());
        if !(is_playing && is_needed) {
            (packet.data, packet.is_key) = (Vec::new(), false);
        }
        packet
    }

    /// The positions that it has noted mean nothing any more.
    pub(crate) fn note_seek(&mut self) {
        if let State::Playing(from) = &mut self.state {
            *from = Duration::ZERO;
        }
    }

    /// For a codec whose packets do not tell what refers to them: whether this one goes with its group.
    #[cfg(feature = "libav")]
    pub(crate) fn sheds_with_group(&mut self, is_key: bool, waited: Duration, now: Time) -> bool {
        if self.limit_scale > 0.0 && self.should_shed_group(waited, now) {
            self.state = State::Shedding;
        } else if is_key {
            self.state = State::Playing(Duration::ZERO);
        }
        self.counts.shed.add((self.state == State::Shedding).into());
        self.state == State::Shedding
    }

    /// Whether the wait is long, and in the last window has shrunk by less than half its length.
    fn should_shed_group(&mut self, waited: Duration, now: Time) -> bool {
        if waited <= BEHIND.mul_f64(self.limit_scale) {
            self.window = None;
            return false;
        }
        let groups = self.groups.get();
        let (since, waited_then, groups_then) = *self.window.get_or_insert((now, waited, groups));
        if now - since < TREND_WINDOW {
            return false;
        }
        self.window = Some((now, waited, groups));
        let limit = if groups == groups_then { FAR_BEHIND } else { CRITICAL };
        let should_shed_group =
            waited > limit.mul_f64(self.limit_scale) && waited + (now - since) / 2 > waited_then;
        self.groups.add((should_shed_group && self.state != State::Shedding).into());
        should_shed_group
    }
}
