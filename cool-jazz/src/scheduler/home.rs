//! Threads that live on one kernel thread.
//!
//! A home runs one step at a time, so the policy is shown only one of its threads at a time, the
//! *occupant*. The others are held here, most urgent first, and the first donates its urgency to the
//! occupant.

use cool_jazz_collections::{Place, RankedQueue};
use sched_policies::ThreadId;

use super::ids::LinkId;

#[derive(Default)]
pub(super) struct HomeQueue {
    occupant: Option<ThreadId>,
    held: RankedQueue<((u64, u64), u64), ThreadId>,
    /// From the last thread that was first of the held and had something to donate, to the occupant.
    boost: Option<(ThreadId, LinkId)>,
}

/// The boost of a former occupant, or from a former donor. Its link is to be removed.
#[must_use]
pub(super) struct EndedBoost(pub(super) Option<LinkId>);

impl HomeQueue {
    #[inline]
    pub(super) fn occupant(&self) -> Option<ThreadId> {
        self.occupant
    }

    /// The most urgent of the held, with its key.
    #[inline]
    pub(super) fn first(&self) -> Option<((u64, u64), ThreadId)> {
        self.held.peek().map(|((key, _), id)| (key, id))
    }

    #[inline]
    pub(super) fn donor(&self) -> Option<ThreadId> {
        Some(self.boost?.0)
    }

    #[inline]
    pub(super) fn occupy(&mut self, id: ThreadId) -> EndedBoost {
        let is_new = self.occupant.replace(id) != Some(id);
        EndedBoost(self.boost.take_if(|_| is_new).map(|(_, link)| link))
    }

    /// The first of the held, if there is any, becomes the occupant.
    #[inline]
    pub(super) fn vacate(&mut self) -> EndedBoost {
        self.occupant = self.held.pop();
        EndedBoost(self.boost.take().map(|(_, link)| link))
    }

    pub(super) fn set_boost(&mut self, donor: ThreadId, link: LinkId) -> EndedBoost {
        EndedBoost(self.boost.replace((donor, link)).map(|(_, link)| link))
    }

    #[inline]
    pub(super) fn hold(&mut self, id: ThreadId, key: (u64, u64), serial: u64) -> Place {
        self.held.insert((key, serial), id)
    }

    pub(super) fn unhold(&mut self, place: Place) {
        self.held.remove(place);
    }
}
