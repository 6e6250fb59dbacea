//! Decides which frames are still worth showing, and counts them.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cool_jazz::time::Time;

use crate::stats::Counts;

/// A presented frame is late when it is more than this past its time.
pub const LATE: Duration = Duration::from_millis(10);
/// A frame that is later than this is dropped, to catch up after a stall.
const STALE: Duration = Duration::from_millis(50);
/// Dropping never keeps one picture up for longer than this, or steady lateness would freeze it.
const MAX_FREEZE: Duration = Duration::from_millis(100);

pub struct Presenter {
    pub counts: Arc<Counts>,
    /// The position of the frame that is up, and when it went up.
    showing: (Duration, Time),
}

impl Presenter {
    pub fn new(counts: Arc<Counts>) -> Self {
        Self { counts, showing: (Duration::ZERO, Time::ZERO) }
    }

    /// Whether to show the frame at `pts`, which was due at `due`.
    pub fn should_show(&mut self, pts: Duration, due: Time, now: Time) -> bool {
        let (showing, since) = self.showing;
        let is_stale = pts < showing || (now - due > STALE && now - since < MAX_FREEZE);
        self.counts.stale.add(is_stale.into());
        !is_stale
    }

    /// Counts a frame as shown. It has no `due` if playback is not paced.
    pub fn shown(&mut self, pts: Duration, due: Option<Time>, now: Time) {
        self.showing = (pts, now);
        self.counts.presented.add(1);
        if let Some(late) = due.map(|due| now - due) {
            self.counts.late.add((late > LATE).into());
            self.counts.worst.set_max(late.as_micros() as u64);
            self.counts.lateness.lock().unwrap().record(late);
        }
    }
}

/// From when sound leaves the device's buffer until it is heard. Pictures wait for as long.
#[derive(Default)]
pub(crate) struct Lag(AtomicU64);

impl Lag {
    pub(crate) fn get(&self) -> Duration {
        Duration::from_nanos(self.0.load(Relaxed))
    }

    /// A device's readings vary, so after the first each moves it only by a step that no eye sees.
    pub(crate) fn approach(&self, reading: Duration) {
        const MAX_STEP_NANOS: u64 = 200_000;
        let (lag, reading) = (self.0.load(Relaxed), reading.as_nanos() as u64);
        let near = reading.clamp(lag.saturating_sub(MAX_STEP_NANOS), lag + MAX_STEP_NANOS);
        self.0.store(if lag == 0 { reading } else { near }, Relaxed);
    }
}
