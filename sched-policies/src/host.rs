//! What the runtime needs in order to drive a policy. It is no part of the public API, and may
//! change in any release.

#![allow(missing_docs)]

use std::time::Duration;

pub use crate::thread::Record;
use crate::{Cx, InClass, Offer, Reservation, Run, Spawn, Thread, ThreadId, Time};

/// A copy of `thread`, as it is while the policy does not hold it.
pub fn snapshot(Thread(record): Thread<'_>) -> Record {
    Record { profile: record.profile.duplicate(), is_ready: false, ..*record }
}

#[inline]
pub fn cx(now: Time, alarm: &mut Time) -> Cx<'_> {
    Cx { now, alarm }
}

#[inline]
pub fn offer(
    processor: usize,
    processors: usize,
    filter: Option<&dyn Fn(ThreadId) -> bool>,
) -> Offer<'_> {
    Offer { processor, processors, filter }
}

#[inline]
pub fn run(duration: Duration, is_still_ready: bool) -> Run {
    Run { duration, is_still_ready }
}

#[inline]
pub fn spawn(parent: Option<&Record>, processors: usize) -> Spawn<'_> {
    Spawn { parent: parent.map(Record::view), processors }
}

/// The budget and the period.
pub fn reservation(reservation: &Reservation) -> (Duration, Duration) {
    (reservation.budget, reservation.period)
}

pub fn class_name(class: &InClass) -> &'static str {
    class.name
}
