//! Who gets the room in a full input: the most urgent sender.
//!
//! When room frees up, the first waiting sender is *called*: woken to come and take it. Until it
//! does, a more urgent newcomer may take that room instead. Otherwise all of it could be promised
//! to senders too lax to run, while an urgent one waits at an empty mailbox.

use std::cmp::Reverse;

use sched_policies::host::{Place, RankedQueue};

use super::wait::{Purpose, Wait};
use super::{InputId, Posting, Scheduler, WaitId, Wake};
use crate::mailbox::Overflow;

type Rank = ((u64, u64), u64);

#[derive(Default)]
pub(super) struct Senders {
    waiting: RankedQueue<Rank, WaitId>,
    called: RankedQueue<Reverse<Rank>, WaitId>,
}

impl Senders {
    #[inline]
    pub(super) fn is_anyone_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }
}

/// Where a sender stands at its input.
#[derive(Clone, Copy)]
pub(super) enum Standing {
    Waiting(Place),
    Called(Place),
    TurnedAway,
}

/// The answer to a request for room.
#[must_use]
pub(crate) enum Room {
    /// The caller must post in it or give it back.
    Taken,
    /// The caller may wait.
    Full,
    /// The input is full and makes no sender wait.
    Refused,
    Closed,
}

impl Scheduler {
    /// Tries to take room at `id`. A sender that has been waiting passes its `wait`.
    #[inline]
    pub(crate) fn take_room(
        &mut self,
        id: InputId,
        posting: &Posting,
        wait: &mut Option<WaitId>,
    ) -> Room {
        match wait.is_none() && self.take_free_room(id) {
            true => Room::Taken,
            false => self.contend_for_room(id, posting, wait),
        }
    }

    /// Takes room at `id` if there is some that no other sender has been called to.
    #[inline]
    pub(crate) fn take_free_room(&mut self, id: InputId) -> bool {
        let input = &mut self.inputs[id];
        let called = input.extras.as_ref().map_or(0, |extras| extras.senders.called.len());
        let is_free = input.is_open && input.used as usize + called < input.capacity as usize;
        input.used += u32::from(is_free);
        is_free
    }

    fn contend_for_room(
        &mut self,
        id: InputId,
        posting: &Posting,
        wait: &mut Option<WaitId>,
    ) -> Room {
        let input = &self.inputs[id];
        let may_shed = input.drops() && (!posting.is_barrier || input.first_victim().is_some());
        let room = match wait.map(|wait| self.standing(wait)) {
            _ if !input.is_open => Room::Closed,
            Some(Standing::Called(_)) => Room::Taken,
            _ if may_shed => Room::Taken,
            Some(_) => return Room::Full,
            None if input.overflow == Overflow::Refuse => Room::Refused,
            None if self.displace_called_sender(id, posting) => Room::Taken,
            None => Room::Full,
        };
        if let Room::Taken = room {
            self.inputs[id].used += 1;
        }
        if let Some(wait) = wait.take() {
            self.end_wait(wait);
        }
        room
    }

    /// Joins the senders that wait at `id` after [`Room::Full`], or renews the waker of `wait`.
    pub(crate) fn wait_for_room(
        &mut self,
        id: InputId,
        posting: &Posting,
        wait: Option<WaitId>,
        wake: Wake,
    ) -> WaitId {
        if let Some(wait) = wait {
            self.set_wake(wait, wake);
            return wait;
        }
        let rank = (self.sender_rank(id, posting), self.next_serial());
        let purpose = Purpose::Room { input: id, standing: Standing::TurnedAway };
        let wait = self.waits.insert(Wait { wake: Some(wake), purpose });
        let place = self.inputs[id].extras().senders.waiting.insert(rank, wait);
        self.set_standing(wait, Standing::Waiting(place));
        wait
    }

    /// Gives back room that was taken and not used.
    pub(crate) fn return_room(&mut self, id: InputId) {
        self.inputs[id].used -= 1;
        self.call_senders(id);
    }

    /// Calls as many senders as there is room for.
    #[inline(never)]
    pub(super) fn call_senders(&mut self, id: InputId) {
        loop {
            let input = &mut self.inputs[id];
            let Some(senders) = input.extras.as_mut().map(|e| &mut e.senders) else { return };
            let has_room = input.used as usize + senders.called.len() < input.capacity as usize;
            let Some(first) = senders.waiting.first().filter(|_| has_room) else { return };
            let (rank, wait) = senders.waiting.get(first);
            senders.waiting.remove(first);
            let place = senders.called.insert(Reverse(rank), wait);
            self.set_standing(wait, Standing::Called(place));
            self.notify(wait);
        }
    }

    /// Tells every sender at `id` that it has closed.
    pub(super) fn turn_senders_away(&mut self, id: InputId) {
        while let Some(senders) = self.inputs[id].extras.as_mut().map(|e| &mut e.senders)
            && let Some(wait) = senders.waiting.pop().or_else(|| senders.called.pop())
        {
            self.set_standing(wait, Standing::TurnedAway);
            self.notify(wait);
        }
    }

    /// A sender has stopped waiting at `id`. Room that it was called to goes to the next.
    pub(super) fn remove_sender(&mut self, id: InputId, standing: Standing) {
        match standing {
            Standing::Waiting(place) => self.inputs[id].extras().senders.waiting.remove(place),
            Standing::Called(place) => self.inputs[id].extras().senders.called.remove(place),
            Standing::TurnedAway => return,
        };
        self.call_senders(id);
    }

    /// Sends a called sender back to wait, if a saved message has taken its room again.
    pub(super) fn uncall_excess_senders(&mut self, id: InputId) {
        let input = &self.inputs[id];
        let called = input.extras.as_ref().map_or(0, |extras| extras.senders.called.len());
        if input.used as usize + called > input.capacity as usize {
            self.uncall_sender_if(id, |_, _| true);
        }
    }

    fn displace_called_sender(&mut self, id: InputId, posting: &Posting) -> bool {
        self.uncall_sender_if(id, |this, rank| this.sender_rank(id, posting) < rank.0)
    }

    /// Sends the least urgent of the called senders back to wait, if its rank passes `test`.
    fn uncall_sender_if(&mut self, id: InputId, test: impl FnOnce(&Self, Rank) -> bool) -> bool {
        let called = self.inputs[id].extras.as_ref().and_then(|e| e.senders.called.peek());
        let Some((Reverse(rank), wait)) = called.filter(|(rank, _)| test(self, rank.0)) else {
            return false;
        };
        let senders = &mut self.inputs[id].extras().senders;
        senders.called.pop();
        let place = senders.waiting.insert(rank, wait);
        self.set_standing(wait, Standing::Waiting(place));
        true
    }

    fn sender_rank(&self, id: InputId, posting: &Posting) -> (u64, u64) {
        let thread = self.inputs[id].thread.expect("an open input has a thread");
        self.policy.rank(&self.threads[thread].record, &posting.constraint).sort_key()
    }

    fn standing(&self, wait: WaitId) -> Standing {
        match self.waits[wait].purpose {
            Purpose::Room { standing, .. } => standing,
            _ => unreachable!("a sender's wait is for room"),
        }
    }

    fn set_standing(&mut self, wait: WaitId, new: Standing) {
        if let Purpose::Room { standing, .. } = &mut self.waits[wait].purpose {
            *standing = new;
        }
    }
}
