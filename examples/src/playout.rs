//! Turns times in the clip into release times and deadlines.

use std::time::Duration;

use cool_jazz::time::Time;

/// How long before it is needed a packet is read and decoded. It absorbs an expensive picture.
pub(crate) const LEAD: Duration = Duration::from_millis(200);

#[derive(Clone, Copy)]
pub(crate) enum Playout {
    /// The clip starts at this time.
    Paced(Time),
    /// Everything is released at once, and nothing is ever due.
    Fast,
}

impl Playout {
    /// When the content at `position` is presented.
    pub(crate) fn due(self, position: Duration) -> Time {
        match self {
            Self::Paced(start) => start + position,
            Self::Fast => Time::NEVER,
        }
    }

    /// The release time for work that may start `ahead` of the content at `position`.
    pub(crate) fn release(self, position: Duration, ahead: Duration) -> Time {
        match self {
            Self::Paced(start) => start + position - ahead,
            Self::Fast => Time::ZERO,
        }
    }
}
