//! Holds a track's fragments until their release.
//!
//! It lies beside the pipeline and keeps the runtime's time. So a seek in a file, which empties the pipeline's
//! queues and moves its clock, takes nothing from a live stream. Only the fragments' numbers go through the pipeline.

use std::collections::BTreeMap;
use std::time::Duration;

use cool_jazz::time::Time;

use super::{Fragment, Number};

pub(crate) struct JitterBuffer {
    held: BTreeMap<Number, (Time, Fragment)>,
    /// One instant, as a time and as a position of the pipeline's clock.
    anchor: (Time, Duration),
}

impl JitterBuffer {
    pub(crate) fn new() -> Self {
        Self { held: BTreeMap::new(), anchor: (Time::ZERO, Duration::ZERO) }
    }

    /// Gives the position at which each that it holds is now to be released.
    pub(crate) fn anchor(&mut self, time: Time, position: Duration) -> Vec<(Duration, Number)> {
        self.anchor = (time, position);
        self.held.iter().map(|(&number, &(at, _))| (self.position_of(at), number)).collect()
    }

    pub(crate) fn time_of(&self, position: Duration) -> Time {
        self.anchor.0 + position - self.anchor.1
    }

    pub(crate) fn position_of(&self, time: Time) -> Duration {
        (time + self.anchor.1) - self.anchor.0
    }

    /// Gives the position of its `release`.
    pub(crate) fn hold(&mut self, release: Time, fragment: Fragment) -> (Duration, Number) {
        let number = fragment.number;
        self.held.insert(number, (release, fragment));
        (self.position_of(release), number)
    }

    /// Takes out the first fragment, unless that comes after `last`.
    pub(crate) fn release(&mut self, last: Number) -> Option<Fragment> {
        self.held.first_entry().filter(|it| *it.key() <= last).map(|it| it.remove().1)
    }
}
