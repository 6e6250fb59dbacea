//! Who gets the room in a full input: the most urgent sender.
//!
//! When room frees up, it is *granted* to the first waiting sender, which is woken to come and take
//! it. Until it does, a more urgent newcomer may take that room instead. Otherwise all of it could
//! be promised to senders too lax to run, while an urgent one waits at an empty mailbox.
//!
//! A sender is as urgent as its thread or its message, whichever is more, and donates that to the
//! receiver until it is granted room. One whose thread is suspended comes last, and is granted none.

use sched_policies::{ThreadId, Urgency};

use super::send::{Acquired, SendMode, SendOptions};
use crate::scheduler::Scheduler;
use crate::scheduler::deferred::Job;
use crate::scheduler::ids::{InputId, WaitId};
use crate::scheduler::mailbox::{FlushMark, SenderPlace, WaitingSender};
use crate::scheduler::wait_graph::{LEAST_UNSUSPENDED, NO_URGENCY, WaitKind, WaitRank};
use crate::scheduler::waits::{WaitList, WaitReason, Wake};

impl Scheduler {
    /// Tries to acquire a permit at `id` for `sender`, if that is a thread here. One that has been
    /// waiting passes its `wait`, which it ends unless it is to go on.
    #[inline]
    pub(super) fn acquire_permit(
        &mut self,
        (id, sender): (InputId, Option<ThreadId>),
        options: &SendOptions,
        wait: Option<WaitId>,
    ) -> Acquired {
        let place = wait.map(|wait| self.sender(wait).place);
        let input = &self.mailboxes[id];
        let may_evict =
            || input.drops() && (!options.is_barrier || input.first_evictable().is_some());
        let acquired = match place {
            _ if !input.is_open() || self.is_shut_down => Acquired::Closed,
            None if input.has_capacity() => Acquired::Yes,
            Some(Some(SenderPlace::Granted(_))) => Acquired::Yes,
            _ if may_evict() || options.mode != SendMode::Normal => Acquired::Yes,
            Some(_) => Acquired::NotYet,
            None if input.refuses() => Acquired::Refused,
            None => self.steal_grant(id, options, sender),
        };
        match acquired {
            Acquired::Yes => self.mailboxes.take_permit(id),
            // A thread that sends to itself is only keeping itself going.
            Acquired::Closed
                if self.drain.deadline().is_some() && self.mailboxes[id].thread() != sender =>
            {
                sender.inspect(|&sender| self.drain.note_refused(sender));
            }
            _ => {}
        }
        acquired
    }

    /// Joins the senders that wait at `input`, or renews the waker of `wait`.
    pub(super) fn wait_for_permit(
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
        let (constraint, receiver) = (&options.constraint, self.receiver_at(input));
        let asks = constraint.deadline().is_some()
            || constraint.priority().is_some()
            || constraint.has_annotations();
        let sender = WaitingSender {
            input,
            place: None,
            thread,
            serial: self.mailboxes.next_serial(),
            message: self.run_queue.policy().rank(&self.threads[receiver].record, constraint),
            is_constrained: asks && constraint.release().is_none(),
            boost: None,
            flush_mark: Some(self.mailbox(receiver).mark_flushes()),
        };
        let wait = self.waits.begin(Some(wake), WaitReason::Send(sender));
        thread.inspect(|&thread| self.list_wait(wait, thread, WaitList::Queued));
        self.enqueue_sender(wait);
        self.note_if_mailbox_full(receiver);
        wait
    }

    /// The mark from which the sender of `wait` has to apply flushes, if there have been any.
    pub(super) fn take_missed(&mut self, wait: WaitId) -> Option<FlushMark> {
        let mark = self.sender(wait).flush_mark?;
        self.mailboxes.flush_log.has_next(mark).then(|| self.sender(wait).flush_mark.take())?
    }

    /// Releases a permit that has not been used.
    pub(super) fn release_permit(&mut self, id: InputId) {
        self.mailboxes.return_permit(id);
        self.grant_permits(id);
    }

    /// Grants permits to as many senders as there is room for.
    #[inline(never)]
    pub(super) fn grant_permits(&mut self, id: InputId) {
        if !self.do_piece(Job::Grant(id), |it| it.grant_permit(id)) {
            self.mailboxes.ref_input(id);
        }
    }

    /// The job has a reference to `id`.
    pub(super) fn resume_granting(&mut self, id: InputId) {
        self.grant_permits(id);
        self.unref_input(id);
    }

    /// Tells the most urgent sender at `id` that it has closed. False if there is none.
    pub(super) fn reject_sender(&mut self, id: InputId) -> bool {
        let input = &self.mailboxes[id];
        let Some((_, wait)) = input.first_waiting().or(input.last_granted()) else { return false };
        self.dequeue_sender(wait);
        self.notify(wait);
        true
    }

    /// A sender has stopped waiting. A permit that it was granted goes to the next.
    pub(super) fn remove_sender(&mut self, wait: WaitId) {
        self.sender(wait).flush_mark.take().inspect(|&mark| self.release_flush_mark(mark));
        self.dequeue_sender(wait).inspect(|&input| self.grant_permits(input));
    }

    /// The thread of a sender has been suspended or resumed, and the sender has been reranked.
    pub(super) fn on_sender_suspension(&mut self, wait: WaitId) {
        match *self.sender(wait) {
            WaitingSender { place: Some(SenderPlace::Waiting(_)), input, .. } => {
                self.grant_permits(input);
            }
            _ => self.requeue_sender(wait),
        }
    }

    /// The urgency of its thread may have changed, or whether that counts.
    pub(super) fn rerank_sender(&mut self, wait: WaitId) {
        let WaitingSender { input, place: Some(SenderPlace::Waiting(_)), .. } = *self.sender(wait)
        else {
            return;
        };
        let rank = self.insert_sender(wait);
        // A permit that a less urgent sender has been granted goes to this one instead.
        if self.mailboxes[input].is_open()
            && self.revoke_grant_if(input, |granted| rank.0 < granted)
        {
            self.grant_permits(input);
        }
    }

    /// Revokes a grant, if a message that has been set aside has taken its room again.
    pub(super) fn revoke_excess_grant(&mut self, id: InputId) {
        if self.mailboxes[id].is_overcommitted() {
            self.revoke_grant_if(id, |_| true);
        }
    }

    /// The thread of each sender that waits at `id`, and the urgency that its message asks for.
    #[cfg(test)]
    pub(super) fn waiting_senders(&self, id: InputId) -> Vec<(Option<ThreadId>, Option<Urgency>)> {
        let sender = |wait| match self.waits[wait].reason {
            WaitReason::Send(it) => Some((it.thread, it.is_constrained.then_some(it.message))),
            _ => None,
        };
        self.mailboxes[id].waiting_senders().into_iter().filter_map(sender).collect()
    }

    /// False if there is no room, or nobody to have it.
    fn grant_permit(&mut self, id: InputId) -> bool {
        let input = &self.mailboxes[id];
        let first = input.first_waiting().filter(|(rank, _)| rank.0 != NO_URGENCY);
        let Some((rank, wait)) = first.filter(|_| input.has_capacity()) else { return false };
        // The suspension of a thread with many waits reaches them in pieces.
        if self.sender(wait).thread.is_some_and(|thread| self.is_suspended(thread)) {
            self.insert_sender(wait);
            return true;
        }
        self.leave_queue(wait);
        let receiver = self.receiver_at(id);
        self.sender(wait).place = Some(self.mailbox(receiver).add_granted(id, rank, wait));
        self.stop_donating(wait);
        self.notify(wait);
        true
    }

    /// The future of a waiting sender has been moved to `thread`.
    #[cold]
    fn move_sender_to(&mut self, wait: WaitId, thread: Option<ThreadId>) {
        self.waits.delist(wait);
        thread.inspect(|&thread| self.list_wait(wait, thread, WaitList::Queued));
        self.sender(wait).thread = thread;
        self.requeue_sender(wait);
    }

    fn requeue_sender(&mut self, wait: WaitId) {
        if let Some(input) = self.dequeue_sender(wait) {
            self.enqueue_sender(wait);
            self.grant_permits(input);
        }
    }

    fn steal_grant(
        &mut self,
        id: InputId,
        options: &SendOptions,
        sender: Option<ThreadId>,
    ) -> Acquired {
        if self.mailboxes[id].last_granted().is_none() {
            return Acquired::NotYet;
        }
        let receiver = &self.threads[self.receiver_at(id)].record;
        let key =
            self.sender_key(self.run_queue.policy().rank(receiver, &options.constraint), sender);
        if self.revoke_grant_if(id, |granted| key < granted) {
            Acquired::Yes
        } else {
            Acquired::NotYet
        }
    }

    /// Revokes the least urgent sender's grant, if its key passes `test`.
    fn revoke_grant_if(&mut self, id: InputId, test: impl Fn((u64, u64)) -> bool) -> bool {
        let Some((rank, wait)) = self.mailboxes[id].last_granted() else { return false };
        // Its thread may have become more urgent since the grant.
        let WaitingSender { message, thread, .. } = *self.sender(wait);
        let is_revoked = test(self.sender_key(message, thread).min(rank.0));
        if is_revoked {
            self.enqueue_sender(wait);
        }
        is_revoked
    }

    /// Puts a sender among the waiting ones, and has it donate to the receiver.
    fn enqueue_sender(&mut self, wait: WaitId) {
        let WaitingSender { input, thread, message, is_constrained, .. } = *self.sender(wait);
        let receiver = self.receiver_at(input);
        self.change_graph(|this| {
            if is_constrained && !this.threads[receiver].mailbox.ignores_constraints() {
                this.sender(wait).boost = Some(this.boost(receiver, WaitKind::Room, message));
            }
            if let Some(thread) = thread.filter(|&thread| this.is_alive(thread)) {
                this.donate(wait, thread, receiver, WaitKind::Room);
            }
            this.insert_sender(wait);
        });
    }

    /// Moves a sender to the place among the waiting ones that it deserves by now. A thread's urgency
    /// counts only for the first of its senders at an input, so that a change of it moves just that one.
    fn insert_sender(&mut self, wait: WaitId) -> WaitRank {
        self.leave_queue(wait);
        let WaitingSender { input, thread, message, serial, .. } = *self.sender(wait);
        let is_first = self.waits[wait].link().is_none_or(|link| self.graph.is_first(link));
        let rank = match thread.is_some_and(|thread| self.is_suspended(thread)) {
            true => (NO_URGENCY, serial),
            false => (self.sender_key(message, thread.filter(|_| is_first)), serial),
        };
        let receiver = self.receiver_at(input);
        self.sender(wait).place = Some(self.mailbox(receiver).add_waiting(input, rank, wait));
        rank
    }

    /// Gives its input, unless it was in no queue.
    fn dequeue_sender(&mut self, wait: WaitId) -> Option<InputId> {
        self.leave_queue(wait).inspect(|_| self.stop_donating(wait))
    }

    fn leave_queue(&mut self, wait: WaitId) -> Option<InputId> {
        let sender = self.sender(wait);
        let (input, place) = (sender.input, sender.place.take()?);
        self.mailbox(self.receiver_at(input)).remove_sender(input, place);
        Some(input)
    }

    fn stop_donating(&mut self, wait: WaitId) {
        let boost = self.sender(wait).boost.take();
        self.end_donation(wait);
        boost.into_iter().for_each(|boost| self.remove_link(boost));
    }

    fn receiver_at(&self, id: InputId) -> ThreadId {
        self.mailboxes[id].thread().expect("a thread ends after its senders have been told")
    }

    fn sender_key(&self, message: Urgency, thread: Option<ThreadId>) -> (u64, u64) {
        let own = thread.and_then(|thread| self.threads.get(thread)).map(|tcb| tcb.record.urgency);
        message.sort_key().min(own.unwrap_or(message).sort_key()).min(LEAST_UNSUSPENDED)
    }

    fn sender(&mut self, wait: WaitId) -> &mut WaitingSender {
        match &mut self.waits[wait].reason {
            WaitReason::Send(sender) => sender,
            _ => unreachable!("a sender's wait is for room"),
        }
    }
}
