//! Who gets the room in a full input: the most urgent sender.
//!
//! When room frees up, the first waiting sender is *called*: woken to come and take it. Until it
//! does, a more urgent newcomer may take that room instead. Otherwise all of it could be promised
//! to senders too lax to run, while an urgent one waits at an empty mailbox.
//!
//! A sender is as urgent as its thread or its message, whichever is more, and lends that to the
//! receiver until it is called. One whose thread is suspended is not called.

use std::cmp::Reverse;

use sched_policies::host::{Place, RankedQueue};
use sched_policies::{ThreadId, Urgency};

use super::graph::{EdgeId, NO_URGENCY, Party, Rank, WaitKind};
use super::lending::Link;
use super::wait::{Purpose, Wait};
use super::{Filter, InputId, Passage, Posting, Scheduler, WaitId, Wake};
use crate::mailbox::Overflow;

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

    #[inline]
    pub(super) fn called(&self) -> usize {
        self.called.len()
    }

    pub(super) fn len(&self) -> usize {
        self.waiting.len() + self.called.len()
    }
}

/// A send that waits for room.
#[derive(Clone, Copy)]
pub(super) struct Sender {
    input: InputId,
    standing: Standing,
    thread: Option<ThreadId>,
    serial: u64,
    message: Urgency,
    /// The message asks for something, and so lends by an edge of its own.
    is_constrained: bool,
    lift: Option<EdgeId>,
}

/// Where a sender stands at its input.
#[derive(Clone, Copy)]
enum Standing {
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
    /// Tries to take room at `id` for `sender`, if that is a thread here. One that has been waiting
    /// passes its `wait`, and is given the `flushes` that its message has to pass.
    #[inline]
    pub(crate) fn take_room(
        &mut self,
        (id, sender): (InputId, Option<ThreadId>),
        posting: &Posting,
        wait: &mut Option<WaitId>,
        flushes: &mut Option<Box<[Filter]>>,
    ) -> Room {
        if wait.is_none() && self.inputs[id].has_free_room() {
            self.inputs[id].used += 1;
            return Room::Taken;
        }
        let room = self.contend_for_room((id, sender), posting, *wait);
        if let Some(wait) = wait.take_if(|_| !matches!(room, Room::Full)) {
            let serial = self.sender(wait).serial;
            let since = self.flushes_since(id, serial);
            *flushes = (!since.is_empty()).then(|| since.into());
            self.end_wait(wait);
        }
        room
    }

    fn contend_for_room(
        &mut self,
        (id, sender): (InputId, Option<ThreadId>),
        posting: &Posting,
        wait: Option<WaitId>,
    ) -> Room {
        let input = &self.inputs[id];
        let may_shed = input.drops() && (!posting.is_barrier || input.first_victim().is_some());
        let (is_open, overflow) = (input.is_open, input.overflow);
        let room = match wait.map(|wait| self.sender(wait).standing) {
            _ if !is_open => Room::Closed,
            Some(Standing::Called(_)) => Room::Taken,
            _ if may_shed || posting.passage != Passage::Usual => Room::Taken,
            Some(_) => Room::Full,
            None if overflow == Overflow::Refuse => Room::Refused,
            None if self.displace_called_sender(id, posting, sender) => Room::Taken,
            None => Room::Full,
        };
        match room {
            Room::Taken => self.inputs[id].used += 1,
            // A thread that sends to itself is only keeping itself going.
            Room::Closed if self.horizon.is_some() && self.inputs[id].thread != sender => {
                self.refused_while_draining.extend(sender);
            }
            _ => {}
        }
        room
    }

    /// Joins the senders that wait at `id` after [`Room::Full`], or renews the waker of `wait`.
    pub(crate) fn wait_for_room(
        &mut self,
        (input, thread): (InputId, Option<ThreadId>),
        posting: &Posting,
        wait: Option<WaitId>,
        wake: Wake,
    ) -> WaitId {
        if let Some(wait) = wait {
            self.set_wake(wait, wake);
            if thread.is_some() && self.sender(wait).thread != thread {
                self.move_sender_to(wait, thread);
            }
            return wait;
        }
        let constraint = &posting.constraint;
        let asks = constraint.deadline().is_some()
            || constraint.priority().is_some()
            || constraint.has_notes();
        let sender = Sender {
            input,
            standing: Standing::TurnedAway,
            thread,
            serial: self.next_serial(),
            message: self.rank_at(input, posting),
            is_constrained: asks && constraint.release().is_none(),
            lift: None,
        };
        let wait = self.waits.insert(Wait::new(Some(wake), Purpose::Room(sender)));
        thread.inspect(|&thread| self.list_wait(wait, thread));
        self.line_up(wait);
        self.suspect_input(input);
        wait
    }

    /// The future of a waiting sender has been moved to `thread`.
    #[cold]
    fn move_sender_to(&mut self, wait: WaitId, thread: Option<ThreadId>) {
        self.unlist_wait(wait);
        thread.inspect(|&thread| self.list_wait(wait, thread));
        self.sender(wait).thread = thread;
        self.line_up_again(wait);
    }

    /// The thread of a sender has been suspended or resumed.
    pub(super) fn review_sender(&mut self, wait: WaitId) {
        match *self.sender(wait) {
            Sender { standing: Standing::Called(_), .. } => self.line_up_again(wait),
            Sender { input, .. } => self.call_senders(input),
        }
    }

    fn line_up_again(&mut self, wait: WaitId) {
        if let Some(input) = self.leave_line(wait) {
            self.line_up(wait);
            self.call_senders(input);
        }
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
            let input = &self.inputs[id];
            let Some(senders) = input.extras.as_ref().map(|e| &e.senders) else { return };
            if input.used as usize + senders.called.len() >= input.capacity as usize {
                return;
            }
            let thread = |wait| match self.waits[wait].purpose {
                Purpose::Room(Sender { thread, .. }) => thread,
                _ => None,
            };
            let next = self.next_to_serve(&senders.waiting, thread);
            let Some((first, rank)) = next.filter(|(_, rank)| rank.0 != NO_URGENCY) else { return };
            let senders = &mut self.inputs[id].extras().senders;
            let wait = senders.waiting.remove(first);
            let place = senders.called.insert(Reverse(rank), wait);
            self.stop_waiting(wait, Standing::Called(place));
            self.notify(wait);
        }
    }

    /// Tells every sender at `id` that it has closed.
    pub(super) fn turn_senders_away(&mut self, id: InputId) {
        while let Some(senders) = self.inputs[id].extras.as_mut().map(|e| &mut e.senders)
            && let Some(wait) = senders.waiting.pop().or_else(|| senders.called.pop())
        {
            self.stop_waiting(wait, Standing::TurnedAway);
            self.notify(wait);
        }
    }

    /// A sender has stopped waiting. Room that it was called to goes to the next.
    pub(super) fn remove_sender(&mut self, wait: WaitId) {
        if let Some(input) = self.leave_line(wait) {
            let serial = self.sender(wait).serial;
            self.excuse_from_flushes(input, serial);
            self.call_senders(input);
        }
    }

    /// Gives its input, unless it had been turned away.
    fn leave_line(&mut self, wait: WaitId) -> Option<InputId> {
        let Sender { input, standing, .. } = *self.sender(wait);
        match standing {
            Standing::Waiting(place) => self.inputs[input].extras().senders.waiting.remove(place),
            Standing::Called(place) => self.inputs[input].extras().senders.called.remove(place),
            Standing::TurnedAway => return None,
        };
        self.stop_waiting(wait, Standing::TurnedAway);
        Some(input)
    }

    /// The urgency of `thread` has changed, and with it its place wherever it waits for room.
    pub(super) fn move_among_senders(&mut self, thread: ThreadId) {
        let mut position = 0;
        while let Link::Node(node) = self.threads[thread].link
            && let Some(&edge) = self.graph.nodes[node].outbound.get(position)
        {
            position += 1;
            let edge = &self.graph.edges[edge];
            let Some(wait) = edge.wait.filter(|_| edge.kind == WaitKind::Room) else { continue };
            if let Sender { input, standing: Standing::Waiting(place), .. } = *self.sender(wait) {
                self.inputs[input].extras().senders.waiting.remove(place);
                let rank = self.take_place(wait);
                // Room that a less urgent sender has been called to goes to this one instead.
                if !self.is_suspended(thread)
                    && self.uncall_sender_if(input, |called| rank.0 < called.0)
                {
                    self.call_senders(input);
                    position = 0;
                }
            }
        }
    }

    /// Sends a called sender back to wait, if a saved message has taken its room again.
    pub(super) fn uncall_excess_senders(&mut self, id: InputId) {
        let input = &self.inputs[id];
        let called = input.extras.as_ref().map_or(0, |extras| extras.senders.called.len());
        if input.used as usize + called > input.capacity as usize {
            self.uncall_sender_if(id, |_| true);
        }
    }

    /// The thread of each sender that waits at `id`, and the urgency that its message asks for.
    #[cfg(test)]
    pub(super) fn waiting_senders(&self, id: InputId) -> Vec<(Option<ThreadId>, Option<Urgency>)> {
        let mut all = Vec::new();
        let waiting = self.inputs[id].extras.as_ref().map(|extras| &extras.senders.waiting);
        waiting.and_then(|waiting| {
            waiting.first_where(|_, wait| {
                if let Purpose::Room(sender) = self.waits[wait].purpose {
                    all.push((sender.thread, sender.is_constrained.then_some(sender.message)));
                }
                false
            })
        });
        all
    }

    fn displace_called_sender(
        &mut self,
        id: InputId,
        posting: &Posting,
        sender: Option<ThreadId>,
    ) -> bool {
        let has_called =
            self.inputs[id].extras.as_ref().is_some_and(|e| !e.senders.called.is_empty());
        has_called && {
            let key = self.sender_key(self.rank_at(id, posting), sender);
            self.uncall_sender_if(id, |called| key < called.0)
        }
    }

    /// Sends the least urgent of the called senders back to wait, if its rank passes `test`.
    fn uncall_sender_if(&mut self, id: InputId, test: impl Fn(Rank) -> bool) -> bool {
        let called = self.inputs[id].extras.as_ref().and_then(|e| e.senders.called.peek());
        let Some((Reverse(rank), wait)) = called else { return false };
        // Its thread may have become more urgent since it was called.
        let Sender { message, thread, .. } = *self.sender(wait);
        if !test((self.sender_key(message, thread).min(rank.0), rank.1)) {
            return false;
        }
        self.inputs[id].extras().senders.called.pop();
        self.line_up(wait);
        true
    }

    /// Puts a sender among the waiting ones, and has it lend to the receiver.
    fn line_up(&mut self, wait: WaitId) {
        self.take_place(wait);
        let Sender { input, thread, message, is_constrained, .. } = *self.sender(wait);
        let receiver = self.inputs[input].thread.expect("an open input has a thread");
        if is_constrained && !self.threads[receiver].mailbox.ignores_constraints {
            self.sender(wait).lift = Some(self.lift(receiver, Party::Nobody, message));
        }
        if let Some(thread) = thread.filter(|&thread| self.is_living(thread)) {
            self.lend(wait, thread, receiver, WaitKind::Room);
        }
        self.publish();
    }

    fn take_place(&mut self, wait: WaitId) -> Rank {
        let Sender { input, thread, message, serial, .. } = *self.sender(wait);
        let rank = (self.sender_key(message, thread), serial);
        let place = self.inputs[input].extras().senders.waiting.insert(rank, wait);
        self.sender(wait).standing = Standing::Waiting(place);
        rank
    }

    fn stop_waiting(&mut self, wait: WaitId, standing: Standing) {
        self.sender(wait).standing = standing;
        let lift = self.sender(wait).lift.take();
        self.end_loan(wait);
        lift.into_iter().for_each(|lift| self.cut(lift));
    }

    fn rank_at(&self, id: InputId, posting: &Posting) -> Urgency {
        let thread = self.inputs[id].thread.expect("an open input has a thread");
        self.policy.rank(&self.threads[thread].record, &posting.constraint)
    }

    fn sender_key(&self, message: Urgency, thread: Option<ThreadId>) -> (u64, u64) {
        let own = thread.and_then(|thread| self.threads.get(thread)).map(|tcb| tcb.record.urgency);
        message.sort_key().min(own.unwrap_or(message).sort_key())
    }

    fn sender(&mut self, wait: WaitId) -> &mut Sender {
        match &mut self.waits[wait].purpose {
            Purpose::Room(sender) => sender,
            _ => unreachable!("a sender's wait is for room"),
        }
    }
}
