//! Turns positions on the presentation's timeline into release times and deadlines.
//!
//! Positions only ever grow. A pause moves the timeline's start, and so does the sound device as
//! its clock drifts. A seek changes only which part of the clips goes where.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use cool_jazz::time::Time;

/// How long before it is needed a packet is read and decoded. It absorbs an expensive picture.
pub const LEAD: Duration = Duration::from_millis(200);

/// Devices tell their position in steps, so each reading counts for only one part in this many.
const SMOOTHING: u32 = 16;
/// The most that one reading moves the timeline. No eye sees that.
const MAX_STEP: Duration = Duration::from_micros(200);
/// Without pacing, deadlines keep the streams abreast but never come.
const FAR: Duration = Duration::from_secs(1 << 30);

#[derive(Clone)]
pub struct Playout {
    pub lead: Duration,
    /// If not, everything is released at once.
    pub is_paced: bool,
    shared: Arc<Shared>,
}

/// All in nanoseconds. `start` and `clip_offset` may wrap, to stand for less than zero.
#[derive(Default)]
struct Shared {
    start: AtomicU64,
    /// [`Time::NEVER`] while playing.
    paused_at: AtomicU64,
    paused_for: AtomicU64,
    /// From when sound leaves the device's buffer until it is heard.
    lag: AtomicU64,
    /// What makes a position into a time in the clips.
    clip_offset: AtomicU64,
    /// The position after which nothing is played. It is `u64::MAX` until the run is stopped.
    end: AtomicU64,
}

impl Playout {
    /// A timeline that is paused, one lead before its start.
    pub fn new(now: Time, lead: Duration, is_paced: bool) -> Self {
        let start = (now + if is_paced { lead } else { FAR }).as_nanos().into();
        let (paused_at, end) = (now.as_nanos().into(), u64::MAX.into());
        let shared = Shared { start, paused_at, end, ..Shared::default() };
        Self { lead, is_paced, shared: Arc::new(shared) }
    }

    /// When the sound at `position` leaves the device's buffer.
    pub fn due(&self, position: Duration) -> Time {
        Time::ZERO + shifted(position, self.shared.start.load(SeqCst) as i64)
    }

    /// When that sound is heard, and so when the picture at `position` is shown.
    pub fn presentation_time(&self, position: Duration) -> Time {
        self.due(position) + Duration::from_nanos(self.shared.lag.load(SeqCst))
    }

    /// The release time for work that may start `ahead` of the content at `position`.
    pub fn release(&self, position: Duration, ahead: Duration) -> Time {
        if self.is_paced { self.due(position) - ahead } else { Time::ZERO }
    }

    /// The position that is due at `time`.
    pub fn position(&self, time: Time) -> Duration {
        shifted(time - Time::ZERO, -(self.shared.start.load(SeqCst) as i64))
    }

    /// Moves towards the sound device, which reaches `position` at `time` and is heard `lag` later.
    pub(crate) fn sync_to_device(&self, position: Duration, time: Time, lag: Duration) {
        let step = |error: Duration| (error / SMOOTHING).min(MAX_STEP).as_nanos() as u64;
        let approach = |value: &AtomicU64, is: Time, should_be: Time| {
            value.fetch_add(step(should_be - is).wrapping_sub(step(is - should_be)), SeqCst);
        };
        _ = self.shared.lag.compare_exchange(0, lag.as_nanos() as u64, SeqCst, SeqCst);
        approach(&self.shared.start, self.due(position), time);
        approach(&self.shared.lag, self.presentation_time(position), self.due(position) + lag);
    }

    pub(crate) fn postpone(&self, by: Duration) {
        self.shared.start.fetch_add(by.as_nanos() as u64, SeqCst);
    }

    pub(crate) fn pause(&self, now: Time) {
        self.shared.paused_at.fetch_min(now.as_nanos(), SeqCst);
    }

    pub fn resume(&self, now: Time) {
        let length = now.as_nanos().saturating_sub(self.shared.paused_at.load(SeqCst));
        self.shared.start.fetch_add(length, SeqCst);
        self.shared.paused_for.fetch_add(length, SeqCst);
        self.shared.paused_at.store(Time::NEVER.as_nanos(), SeqCst);
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.shared.paused_at.load(SeqCst) != Time::NEVER.as_nanos()
    }

    /// The length of all pauses so far. A stage that sees it change knows that there was one.
    pub(crate) fn paused_for(&self) -> Duration {
        Duration::from_nanos(self.shared.paused_for.load(SeqCst))
    }

    /// Notes that the clips go on from `from` at position `at`.
    pub(crate) fn set_clip_offset(&self, from: Duration, at: Duration) {
        self.shared.clip_offset.store(from.as_nanos().wrapping_sub(at.as_nanos()) as u64, SeqCst);
    }

    pub(crate) fn end_at(&self, position: Duration) {
        self.shared.end.store(position.as_nanos() as u64, SeqCst);
    }

    pub(crate) fn is_past_end(&self, position: Duration) -> bool {
        self.is_paced && position > Duration::from_nanos(self.shared.end.load(SeqCst))
    }

    /// How far into the clips playback is.
    pub(crate) fn in_clip(&self, now: Time) -> Duration {
        let now = now.min(Time::from_nanos(self.shared.paused_at.load(SeqCst)));
        shifted(self.position(now), self.shared.clip_offset.load(SeqCst) as i64)
    }
}

fn shifted(time: Duration, nanos: i64) -> Duration {
    let by = Duration::from_nanos(nanos.unsigned_abs());
    if nanos < 0 { time.saturating_sub(by) } else { time.saturating_add(by) }
}
