//! Who gets the room in a full input: the most urgent sender.
//!
//! When room frees up, it is *granted* to the first waiting sender, which is woken to come and take
//! it. Until it does, a more urgent newcomer may take that room instead. Otherwise all of it could
//! be promised to senders too lax to run, while an urgent one waits at an empty mailbox.
//!
//! A sender is as urgent as its thread or its message, whichever is more, and donates that to the
//! receiver until it is granted room. One whose thread is suspended is granted none.

use std::cmp::Reverse;

use sched_policies::{ThreadId, Urgency};

use super::send::{SendMode, SendOptions};
use crate::mailbox_rules::Overflow;
use crate::scheduler::Scheduler;
use crate::scheduler::flush::FlushFilter;
use crate::scheduler::ids::{InputId, WaitId};
use crate::scheduler::permits::{SenderState, WaitingSender};
use crate::scheduler::threads::GraphLink;
use crate::scheduler::wait_graph::{NO_URGENCY, NodeKind, WaitKind, WaitRank};
use crate::scheduler::waits::{WaitEntry, WaitReason, Wake};

/// The answer to a request for a permit, which is room for one message.
#[must_use]
pub(crate) enum AcquireResult {
    /// The caller must post a message or release the permit.
    Acquired,
    /// The caller may wait.
    Full,
    /// The input is full and makes no sender wait.
    Refused,
    Closed,
}

impl Scheduler {
    /// Tries to acquire a permit at `id` for `sender`, if that is a thread here. One that has been
    /// waiting passes its `wait`, and is given the `flushes` that its message has to pass.
    #[inline]
    pub(crate) fn acquire_permit(
        &mut self,
        (id, sender): (InputId, Option<ThreadId>),
        options: &SendOptions,
        wait: &mut Option<WaitId>,
        flushes: &mut Option<Box<[FlushFilter]>>,
    ) -> AcquireResult {
        if wait.is_none() && self.inputs[id].has_capacity() && !self.is_shut_down {
            self.inputs[id].used += 1;
            return AcquireResult::Acquired;
        }
        let acquired = self.acquire_contended((id, sender), options, *wait);
        if let Some(wait) = wait.take_if(|_| !matches!(acquired, AcquireResult::Full)) {
            let serial = self.sender(wait).serial;
            let since = self.flushes_since(id, serial);
            *flushes = (!since.is_empty()).then(|| since.into());
            self.end_wait(wait);
        }
        acquired
    }

    fn acquire_contended(
        &mut self,
        (id, sender): (InputId, Option<ThreadId>),
        options: &SendOptions,
        wait: Option<WaitId>,
    ) -> AcquireResult {
        let input = &self.inputs[id];
        let may_evict = input.drops() && (!options.is_barrier || input.first_evictable().is_some());
        let (is_open, overflow) = (input.is_open && !self.is_shut_down, input.overflow);
        let acquired = match wait.map(|wait| self.sender(wait).state) {
            _ if !is_open => AcquireResult::Closed,
            Some(SenderState::Granted(_)) => AcquireResult::Acquired,
            _ if may_evict || options.mode != SendMode::Normal => AcquireResult::Acquired,
            Some(_) => AcquireResult::Full,
            None if overflow == Overflow::Refuse => AcquireResult::Refused,
            None if self.steal_grant(id, options, sender) => AcquireResult::Acquired,
            None => AcquireResult::Full,
        };
        match acquired {
            AcquireResult::Acquired => self.inputs[id].used += 1,
            // A thread that sends to itself is only keeping itself going.
            AcquireResult::Closed
                if self.drain_deadline.is_some() && self.inputs[id].thread != sender =>
            {
                self.refused_while_draining.extend(sender);
            }
            _ => {}
        }
        acquired
    }

    /// Joins the senders that wait at `id` after [`AcquireResult::Full`], or renews the waker of
    /// `wait`.
    pub(crate) fn wait_for_permit(
        &mut self,
        (input, thread): (InputId, Option<ThreadId>),
        options: &SendOptions,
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
        let constraint = &options.constraint;
        let asks = constraint.deadline().is_some()
            || constraint.priority().is_some()
            || constraint.has_annotations();
        let sender = WaitingSender {
            input,
            state: SenderState::Dequeued,
            thread,
            serial: self.next_serial(),
            message: self.rank_at(input, options),
            is_constrained: asks && constraint.release().is_none(),
            boost: None,
        };
        let wait = self.waits.insert(WaitEntry::new(Some(wake), WaitReason::Send(sender)));
        thread.inspect(|&thread| self.link_wait(wait, thread));
        self.enqueue_sender(wait);
        self.note_if_input_full(input);
        wait
    }

    /// The future of a waiting sender has been moved to `thread`.
    #[cold]
    fn move_sender_to(&mut self, wait: WaitId, thread: Option<ThreadId>) {
        self.unlink_wait(wait);
        thread.inspect(|&thread| self.link_wait(wait, thread));
        self.sender(wait).thread = thread;
        self.requeue_sender(wait);
    }

    /// The thread of a sender has been suspended or resumed.
    pub(super) fn on_sender_suspension(&mut self, wait: WaitId) {
        match *self.sender(wait) {
            WaitingSender { state: SenderState::Granted(_), .. } => self.requeue_sender(wait),
            WaitingSender { input, .. } => self.grant_permits(input),
        }
    }

    fn requeue_sender(&mut self, wait: WaitId) {
        if let Some(input) = self.dequeue_sender(wait) {
            self.enqueue_sender(wait);
            self.grant_permits(input);
        }
    }

    /// Releases a permit that has not been used.
    pub(crate) fn release_permit(&mut self, id: InputId) {
        self.inputs[id].used -= 1;
        self.grant_permits(id);
    }

    /// Grants permits to as many senders as there is room for.
    #[inline(never)]
    pub(super) fn grant_permits(&mut self, id: InputId) {
        loop {
            let input = &self.inputs[id];
            let Some(senders) = input.extras.as_ref().map(|e| &e.senders) else { return };
            if input.used as usize + senders.granted.len() >= input.capacity as usize {
                return;
            }
            let thread = |wait| match self.waits[wait].reason {
                WaitReason::Send(WaitingSender { thread, .. }) => thread,
                _ => None,
            };
            let next = self.next_to_serve(&senders.waiting, thread);
            let Some((first, rank)) = next.filter(|(_, rank)| rank.0 != NO_URGENCY) else { return };
            let senders = &mut self.inputs[id].extras().senders;
            let wait = senders.waiting.remove(first);
            let place = senders.granted.insert(Reverse(rank), wait);
            self.stop_waiting(wait, SenderState::Granted(place));
            self.notify(wait);
        }
    }

    /// Tells every sender at `id` that it has closed.
    pub(super) fn reject_senders(&mut self, id: InputId) {
        while let Some(senders) = self.inputs[id].extras.as_mut().map(|e| &mut e.senders)
            && let Some(wait) = senders.waiting.pop().or_else(|| senders.granted.pop())
        {
            self.stop_waiting(wait, SenderState::Dequeued);
            self.notify(wait);
        }
    }

    /// A sender has stopped waiting. A permit that it was granted goes to the next.
    pub(super) fn remove_sender(&mut self, wait: WaitId) {
        if let Some(input) = self.dequeue_sender(wait) {
            let serial = self.sender(wait).serial;
            self.leave_flushes(input, serial);
            self.grant_permits(input);
        }
    }

    /// Gives its input, unless it was in no queue.
    fn dequeue_sender(&mut self, wait: WaitId) -> Option<InputId> {
        let WaitingSender { input, state, .. } = *self.sender(wait);
        match state {
            SenderState::Waiting(place) => {
                self.inputs[input].extras().senders.waiting.remove(place)
            }
            SenderState::Granted(place) => {
                self.inputs[input].extras().senders.granted.remove(place)
            }
            SenderState::Dequeued => return None,
        };
        self.stop_waiting(wait, SenderState::Dequeued);
        Some(input)
    }

    /// The urgency of `thread` has changed, and with it its place wherever it waits for room.
    pub(super) fn rerank_sender(&mut self, thread: ThreadId) {
        let mut position = 0;
        while let GraphLink::Node(node) = self.threads[thread].link
            && let Some(&edge) = self.graph.nodes[node].outbound.get(position)
        {
            position += 1;
            let edge = &self.graph.edges[edge];
            let Some(wait) = edge.wait.filter(|_| edge.kind == WaitKind::Room) else { continue };
            if let WaitingSender { input, state: SenderState::Waiting(place), .. } =
                *self.sender(wait)
            {
                self.inputs[input].extras().senders.waiting.remove(place);
                let rank = self.insert_sender(wait);
                // A permit that a less urgent sender has been granted goes to this one instead.
                if !self.is_suspended(thread)
                    && self.revoke_grant_if(input, |granted| rank.0 < granted.0)
                {
                    self.grant_permits(input);
                    position = 0;
                }
            }
        }
    }

    /// Revokes a grant, if a saved message has taken its room again.
    pub(super) fn revoke_excess_grants(&mut self, id: InputId) {
        let input = &self.inputs[id];
        let granted = input.extras.as_ref().map_or(0, |extras| extras.senders.granted.len());
        if input.used as usize + granted > input.capacity as usize {
            self.revoke_grant_if(id, |_| true);
        }
    }

    /// The thread of each sender that waits at `id`, and the urgency that its message asks for.
    #[cfg(test)]
    pub(super) fn waiting_senders(&self, id: InputId) -> Vec<(Option<ThreadId>, Option<Urgency>)> {
        let mut all = Vec::new();
        let waiting = self.inputs[id].extras.as_ref().map(|extras| &extras.senders.waiting);
        waiting.and_then(|waiting| {
            waiting.first_where(|_, wait| {
                if let WaitReason::Send(sender) = self.waits[wait].reason {
                    all.push((sender.thread, sender.is_constrained.then_some(sender.message)));
                }
                false
            })
        });
        all
    }

    fn steal_grant(
        &mut self,
        id: InputId,
        options: &SendOptions,
        sender: Option<ThreadId>,
    ) -> bool {
        let has_grants =
            self.inputs[id].extras.as_ref().is_some_and(|e| !e.senders.granted.is_empty());
        has_grants && {
            let key = self.sender_key(self.rank_at(id, options), sender);
            self.revoke_grant_if(id, |granted| key < granted.0)
        }
    }

    /// Revokes the least urgent sender's grant, if its rank passes `test`.
    fn revoke_grant_if(&mut self, id: InputId, test: impl Fn(WaitRank) -> bool) -> bool {
        let granted = self.inputs[id].extras.as_ref().and_then(|e| e.senders.granted.peek());
        let Some((Reverse(rank), wait)) = granted else { return false };
        // Its thread may have become more urgent since the grant.
        let WaitingSender { message, thread, .. } = *self.sender(wait);
        if !test((self.sender_key(message, thread).min(rank.0), rank.1)) {
            return false;
        }
        self.inputs[id].extras().senders.granted.pop();
        self.enqueue_sender(wait);
        true
    }

    /// Puts a sender among the waiting ones, and has it donate to the receiver.
    fn enqueue_sender(&mut self, wait: WaitId) {
        self.insert_sender(wait);
        let WaitingSender { input, thread, message, is_constrained, .. } = *self.sender(wait);
        let receiver = self.inputs[input].thread.expect("an open input has a thread");
        if is_constrained && !self.threads[receiver].mailbox.ignores_constraints {
            self.sender(wait).boost = Some(self.boost(receiver, NodeKind::Anonymous, message));
        }
        if let Some(thread) = thread.filter(|&thread| self.is_alive(thread)) {
            self.donate(wait, thread, receiver, WaitKind::Room);
        }
        self.propagate();
    }

    fn insert_sender(&mut self, wait: WaitId) -> WaitRank {
        let WaitingSender { input, thread, message, serial, .. } = *self.sender(wait);
        let rank = (self.sender_key(message, thread), serial);
        let place = self.inputs[input].extras().senders.waiting.insert(rank, wait);
        self.sender(wait).state = SenderState::Waiting(place);
        rank
    }

    fn stop_waiting(&mut self, wait: WaitId, state: SenderState) {
        self.sender(wait).state = state;
        let boost = self.sender(wait).boost.take();
        self.end_donation(wait);
        boost.into_iter().for_each(|boost| self.remove_edge(boost));
    }

    fn rank_at(&self, id: InputId, options: &SendOptions) -> Urgency {
        let thread = self.inputs[id].thread.expect("an open input has a thread");
        self.run_queue.policy().rank(&self.threads[thread].record, &options.constraint)
    }

    fn sender_key(&self, message: Urgency, thread: Option<ThreadId>) -> (u64, u64) {
        let own = thread.and_then(|thread| self.threads.get(thread)).map(|tcb| tcb.record.urgency);
        message.sort_key().min(own.unwrap_or(message).sort_key())
    }

    fn sender(&mut self, wait: WaitId) -> &mut WaitingSender {
        match &mut self.waits[wait].reason {
            WaitReason::Send(sender) => sender,
            _ => unreachable!("a sender's wait is for room"),
        }
    }
}
