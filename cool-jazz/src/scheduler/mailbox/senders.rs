//! Those who wait at an input: for room, or for it to close.

use std::cmp::Reverse;

use cool_jazz_collections::{Place, RankedQueue};
use sched_policies::{ThreadId, Urgency};

use super::input::Input;
use super::{FlushMark, MailboxMut, Mailboxes};
use crate::scheduler::ids::{InputId, LinkId, WaitId};

/// An urgency's sort key and a serial. The least is served first.
type Rank = ((u64, u64), u64);

#[derive(Default)]
pub(super) struct SenderQueue {
    waiting: RankedQueue<Rank, WaitId>,
    granted: RankedQueue<Reverse<Rank>, WaitId>,
}

/// A send that waits for room. Its wait keeps this.
#[derive(Clone, Copy)]
pub(crate) struct WaitingSender {
    pub(crate) input: InputId,
    /// `None` once its input has closed.
    pub(crate) place: Option<SenderPlace>,
    pub(crate) thread: Option<ThreadId>,
    pub(crate) serial: u64,
    pub(crate) message: Urgency,
    /// The message asks for something, and so donates by a link of its own.
    pub(crate) is_constrained: bool,
    pub(crate) boost: Option<LinkId>,
    pub(crate) flush_mark: Option<FlushMark>,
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
}

impl Input {
    /// The most urgent sender that waits.
    pub(crate) fn first_waiting(&self) -> Option<(Rank, WaitId)> {
        self.extras.as_ref()?.senders.waiting.peek()
    }

    /// The least urgent sender that has been granted room.
    pub(crate) fn last_granted(&self) -> Option<(Rank, WaitId)> {
        self.extras.as_ref()?.senders.granted.peek().map(|(Reverse(rank), wait)| (rank, wait))
    }

    #[cfg(test)]
    pub(crate) fn waiting_senders(&self) -> Vec<WaitId> {
        let mut all = Vec::new();
        self.extras.as_ref().and_then(|extras| {
            extras.senders.waiting.first_where(|_, wait| {
                all.push(wait);
                false
            })
        });
        all
    }
}

impl Mailboxes {
    pub(crate) fn add_close_waiter(&mut self, id: InputId, key: (u64, u64), wait: WaitId) -> Place {
        let serial = self.next_serial();
        self.inputs[id].extras().close_waiters.insert((key, serial), wait)
    }

    pub(crate) fn remove_close_waiter(&mut self, id: InputId, place: Place) {
        self.inputs[id].extras().close_waiters.remove(place);
    }

    pub(crate) fn pop_close_waiter(&mut self, id: InputId) -> Option<WaitId> {
        self.inputs[id].extras.as_mut()?.close_waiters.pop()
    }
}

impl MailboxMut<'_> {
    pub(crate) fn add_waiting(&mut self, id: InputId, rank: Rank, wait: WaitId) -> SenderPlace {
        let place = self.table.inputs[id].extras().senders.waiting.insert(rank, wait);
        self.count_waiting(id);
        SenderPlace::Waiting(place)
    }

    pub(crate) fn add_granted(&mut self, id: InputId, rank: Rank, wait: WaitId) -> SenderPlace {
        let granted = &mut self.table.inputs[id].extras().senders.granted;
        SenderPlace::Granted(granted.insert(Reverse(rank), wait))
    }

    pub(crate) fn remove_sender(&mut self, id: InputId, place: SenderPlace) {
        let senders = &mut self.table.inputs[id].extras().senders;
        match place {
            SenderPlace::Waiting(place) => senders.waiting.remove(place),
            SenderPlace::Granted(place) => senders.granted.remove(place),
        };
        self.count_waiting(id);
    }
}
