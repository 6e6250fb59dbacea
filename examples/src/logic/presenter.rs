//! Decides which frames are still worth showing, and counts them.

use std::sync::Arc;
use std::time::Duration;

use cool_jazz::time::Time;

use crate::stats::{Counts, Lateness};

/// A presented frame is late when it is more than this past its time.
pub const LATE: Duration = Duration::from_millis(10);
/// A frame that is later than this is dropped, to catch up after a stall.
const STALE: Duration = Duration::from_millis(50);
/// Dropping never keeps one picture up for longer than this, or steady lateness would freeze it.
const MAX_FREEZE: Duration = Duration::from_millis(100);

pub struct Presenter {
    pub counts: Arc<Counts>,
    pub lateness: Lateness,
    /// The position of the frame that is up, and when it went up.
    showing: (Duration, Time),
}

impl Presenter {
    pub fn new(counts: Arc<Counts>) -> Self {
        Self { counts, lateness: Lateness::default(), showing: (Duration::ZERO, Time::ZERO) }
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
            self.lateness.record(late);
        }
    }
}
