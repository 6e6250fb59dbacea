//! The order of the senders that wait for room at one input.

use std::cmp::Reverse;

use cool_jazz_collections::{Place, RankedQueue};

use crate::scheduler::ids::WaitId;

/// An urgency's sort key and a serial. The least is served first.
pub(super) type Rank = ((u64, u64), u64);

#[derive(Default)]
pub(super) struct SenderQueue {
    waiting: RankedQueue<Rank, WaitId>,
    granted: RankedQueue<Reverse<Rank>, WaitId>,
}

#[derive(Clone, Copy)]
pub(crate) enum SenderPlace {
    Waiting(Place),
    /// It has been promised room, and has yet to come for it.
    Granted(Place),
}

impl SenderQueue {
    #[inline]
    pub(super) fn is_anyone_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    #[inline]
    pub(super) fn granted(&self) -> usize {
        self.granted.len()
    }

    pub(super) fn first_waiting(&self) -> Option<(Rank, WaitId)> {
        self.waiting.peek()
    }

    pub(super) fn last_granted(&self) -> Option<(Rank, WaitId)> {
        self.granted.peek().map(|(Reverse(rank), wait)| (rank, wait))
    }

    pub(super) fn add_waiting(&mut self, rank: Rank, wait: WaitId) -> SenderPlace {
        SenderPlace::Waiting(self.waiting.insert(rank, wait))
    }

    pub(super) fn add_granted(&mut self, rank: Rank, wait: WaitId) -> SenderPlace {
        SenderPlace::Granted(self.granted.insert(Reverse(rank), wait))
    }

    pub(super) fn remove(&mut self, place: SenderPlace) {
        match place {
            SenderPlace::Waiting(place) => self.waiting.remove(place),
            SenderPlace::Granted(place) => self.granted.remove(place),
        };
    }

    #[cfg(test)]
    pub(super) fn all_waiting(&self) -> Vec<WaitId> {
        let mut all = Vec::new();
        self.waiting.first_where(|_, wait| {
            all.push(wait);
            false
        });
        all
    }
}
