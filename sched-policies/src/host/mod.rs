//! What the runtime needs in order to drive a policy. It is no part of the public API, and may
//! change in any release.

#![allow(missing_docs)]

mod ranked_queue;

use std::time::Duration;

pub use ranked_queue::{Place, RankedQueue};

use crate::{Cx, Offer, Profile, Run, Thread, ThreadId, Time, Urgency};

/// The part of a thread's state that policies can see.
#[derive(Debug)]
pub struct Record {
    pub id: ThreadId,
    pub profile: Profile,
    pub urgency: Urgency,
    pub queued: u32,
    pub is_ready: bool,
}

impl Record {
    #[inline]
    pub fn new(id: ThreadId, profile: Profile) -> Record {
        Record { id, profile, urgency: Urgency::level(0), queued: 0, is_ready: false }
    }

    #[inline]
    pub fn view(&self) -> Thread<'_> {
        Thread(self)
    }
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
