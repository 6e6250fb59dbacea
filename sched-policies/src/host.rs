//! What the runtime needs in order to drive a policy. It is no part of the public API, and may
//! change in any release.

#![allow(missing_docs)]

use std::time::Duration;

use crate::{Cx, Offer, Profile, Run, Spawn, Thread, ThreadId, Time, Urgency};

/// The part of a thread's state that policies can see.
#[derive(Debug)]
pub struct Record {
    pub id: ThreadId,
    pub profile: Profile,
    pub urgency: Urgency,
    /// A bit for each processor that it may run on, or 0 for all.
    pub affinity: u64,
    pub queued: u32,
    pub capacity: u32,
    pub lent_weight: u32,
    /// Its own id if there is none.
    pub(crate) donor: ThreadId,
    pub is_ready: bool,
}

impl Record {
    #[inline]
    pub fn new(id: ThreadId, profile: Profile) -> Record {
        let urgency = Urgency::level(0);
        Record {
            id,
            profile,
            urgency,
            affinity: 0,
            queued: 0,
            capacity: 0,
            lent_weight: 0,
            donor: id,
            is_ready: false,
        }
    }

    pub fn replace_donor(&mut self, donor: Option<ThreadId>) -> Option<ThreadId> {
        let old = self.view().donor();
        self.donor = donor.unwrap_or(self.id);
        old
    }

    #[inline]
    pub fn view(&self) -> Thread<'_> {
        Thread(self)
    }
}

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
