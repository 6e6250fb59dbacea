use sched_policies::ThreadId;

use crate::scheduler::Scheduler;
use crate::scheduler::deferred::Deferred;
use crate::scheduler::ids::{EnvelopeId, WaitId};
use crate::scheduler::wait_graph::WaitKind;
use crate::scheduler::waits::{ReplyState, WaitEntry, WaitList, WaitReason, Wake};

impl Scheduler {
    /// Begins a call. It ends by [`Scheduler::poll_reply`] or [`Scheduler::abandon_call`].
    #[inline(always)]
    pub(crate) fn begin_call(&mut self, caller: Option<ThreadId>) -> WaitId {
        self.waits.begin(caller.map(Wake::Thread), WaitReason::Reply(ReplyState::Pending, None))
    }

    /// The request of `call` has been posted as `envelope`, so its caller waits for that thread.
    /// False if the call has been answered already.
    #[inline(always)]
    pub(crate) fn note_request(
        &mut self,
        call: WaitId,
        caller: Option<ThreadId>,
        envelope: EnvelopeId,
    ) -> bool {
        let WaitReason::Reply(ReplyState::Pending, request) = &mut self.waits[call].reason else {
            return false;
        };
        if let Some(caller) = caller {
            (*request, self.mailboxes[envelope].call) = (Some(envelope), Some(call));
            self.donate(call, caller, self.mailboxes[envelope].thread(), WaitKind::Call);
        }
        true
    }

    /// The current message of `thread` has been forwarded as `envelope`.
    pub(crate) fn note_forward(&mut self, thread: ThreadId, envelope: EnvelopeId) {
        let Some(current) = self.threads[thread].current_message else { return };
        let Some(call) = self.mailboxes[current].call else { return };
        // The call may be over, and its id in use again.
        if let Some(&WaitEntry {
            reason: WaitReason::Reply(_, request),
            donation: Some(donation),
            ..
        }) = self.waits.get(call)
            && request == Some(current)
        {
            self.note_request(call, Some(donation.from), envelope);
        }
    }

    /// Whether the request of `call` has been handled, and its reply kept for later.
    pub(super) fn is_reply_deferred(&self, call: WaitId) -> bool {
        let WaitReason::Reply(_, Some(request)) = self.waits[call].reason else { return false };
        self.mailboxes.get(request).is_none_or(|it| it.call != Some(call))
    }

    #[inline(always)]
    pub(crate) fn store_reply<R: Send + 'static>(&mut self, reply: R) -> ReplyState {
        let store = self.mailboxes.stores.id_for::<R>();
        ReplyState::Sent(store, self.store(store).insert(Some(reply)))
    }

    /// Answers a call, or withholds the answer.
    #[inline(always)]
    pub(crate) fn reply(&mut self, id: WaitId, reply: ReplyState) {
        match std::mem::replace(reply_of(&mut self.waits[id]), reply) {
            ReplyState::Abandoned => self.end_wait(id),
            _ => self.wake_caller(id),
        }
    }

    #[inline(never)]
    fn wake_caller(&mut self, id: WaitId) {
        self.end_donation(id);
        self.notify(id);
    }

    /// Anything but [`ReplyState::Pending`] ends the call.
    pub(crate) fn poll_reply(&mut self, id: WaitId, wake: Wake) -> ReplyState {
        self.set_wake(id, wake);
        self.take_reply(id)
    }

    /// As [`Scheduler::poll_reply`], without renewing the waker.
    #[inline(always)]
    pub(crate) fn take_reply(&mut self, id: WaitId) -> ReplyState {
        let wait = &mut self.waits[id];
        let reply = std::mem::replace(reply_of(wait), ReplyState::Pending);
        match (&reply, &wait.wake) {
            (ReplyState::Pending, _) => {}
            (_, None) => self.waits.release(id),
            (_, Some(_)) => self.end_wait(id),
        }
        reply
    }

    pub(crate) fn abandon_call(&mut self, id: WaitId) {
        self.end_donation(id);
        match reply_of(&mut self.waits[id]) {
            reply @ ReplyState::Pending => *reply = ReplyState::Abandoned,
            _ => self.end_wait(id),
        }
    }

    #[inline]
    pub(crate) fn end_wait(&mut self, id: WaitId) {
        if let WaitReason::Send(_) = self.waits[id].reason {
            self.remove_sender(id);
        }
        self.end_donation(id);
        if let Some((lists, WaitList::IndirectJoins | WaitList::LapsedJoins)) =
            self.waits.delist(id)
        {
            self.wake_lapsed_joins(lists);
        }
        let wait = &mut self.waits[id];
        let (wake, reason) =
            (wait.wake.take(), std::mem::replace(&mut wait.reason, WaitReason::Plain));
        self.waits.release(id);
        wake.into_iter().for_each(|wake| self.discard_wake(wake));
        match reason {
            WaitReason::Timer(Some(place), _) => {
                self.cancel_timer(place);
            }
            WaitReason::Reply(ReplyState::Sent(store, slot), _) => {
                self.deferred
                    .push(Deferred::Drop(self.mailboxes.stores.get(store).take_boxed(slot)));
            }
            _ => {}
        }
    }

    #[inline(always)]
    pub(crate) fn use_wake(&mut self, wake: Wake) {
        match wake {
            Wake::Thread(id) => self.wake(id),
            Wake::Foreign(waker) => self.deferred.push(Deferred::Wake(waker)),
        }
    }

    #[inline]
    pub(crate) fn discard_wake(&mut self, wake: Wake) {
        if let Wake::Foreign(waker) = wake {
            self.deferred.push(Deferred::DropWaker(waker));
        }
    }

    /// Begins a plain wait, or renews the waker of `wait`.
    #[inline(always)]
    pub(super) fn register_wait(&mut self, wait: Option<WaitId>, wake: Wake) -> WaitId {
        let Some(id) = wait else { return self.waits.begin(Some(wake), WaitReason::Plain) };
        self.set_wake(id, wake);
        id
    }

    #[inline]
    pub(super) fn set_wake(&mut self, id: WaitId, wake: Wake) {
        if let Some(old) = self.waits[id].wake.replace(wake) {
            self.discard_wake(old);
        }
    }

    #[inline(always)]
    pub(super) fn notify(&mut self, id: WaitId) {
        if let Some(wake) = self.waits[id].wake.take() {
            self.use_wake(wake);
        }
    }
}

#[inline]
fn reply_of(wait: &mut WaitEntry) -> &mut ReplyState {
    match &mut wait.reason {
        WaitReason::Reply(reply, _) => reply,
        _ => unreachable!("a call's wait is for a reply"),
    }
}
