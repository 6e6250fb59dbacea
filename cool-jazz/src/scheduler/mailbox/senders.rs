//! Those who wait at an input: for room, or for it to close.

use cool_jazz_collections::Place;
use sched_policies::{ThreadId, Urgency};

use super::input::Input;
use super::sender_queue::{Rank, SenderPlace};
use super::{FlushMark, MailboxMut, Mailboxes};
use crate::scheduler::ids::{InputId, LinkId, WaitId};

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

impl Input {
    /// The most urgent sender that waits.
    pub(crate) fn first_waiting(&self) -> Option<(Rank, WaitId)> {
        self.extras.as_ref()?.senders.first_waiting()
    }

    /// The least urgent sender that has been granted room.
    pub(crate) fn last_granted(&self) -> Option<(Rank, WaitId)> {
        self.extras.as_ref()?.senders.last_granted()
    }

    #[cfg(test)]
    pub(crate) fn waiting_senders(&self) -> Vec<WaitId> {
        self.extras.as_ref().map_or(Vec::new(), |extras| extras.senders.all_waiting())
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
        let place = self.table.inputs[id].extras().senders.add_waiting(rank, wait);
        self.count_waiting(id);
        place
    }

    pub(crate) fn add_granted(&mut self, id: InputId, rank: Rank, wait: WaitId) -> SenderPlace {
        self.table.inputs[id].extras().senders.add_granted(rank, wait)
    }

    pub(crate) fn remove_sender(&mut self, id: InputId, place: SenderPlace) {
        self.table.inputs[id].extras().senders.remove(place);
        self.count_waiting(id);
    }
}
