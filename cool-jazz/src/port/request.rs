//! The steps of a send that do not depend on the type of message.

use std::any::Any;
use std::task::{Poll, Waker};

use sched_policies::{Constraint, ThreadId};

use super::error::Refusal;
use super::inlet::{Admit, Convert, Inlet};
use crate::error::contain;
use crate::mailbox::{Arrival, Undelivered};
use crate::scheduler::{Filter, InputId, Posting, Room, WaitId};
use crate::shared::{Address, Locked, Shared, current};

/// One message's way into one input. Dropping it gives up its wait or its room.
pub(super) struct Request<'a> {
    pub(super) shared: &'a Shared,
    pub(super) posting: Posting,
    /// The call that it is the request of. Posting clears it if that has been answered.
    pub(super) call: Option<WaitId>,
    /// The message has been counted as dropped, and the sender is to drop it.
    pub(super) is_lost: bool,
    input: InputId,
    wait: Option<WaitId>,
    /// The flushes that happened while it waited for room.
    flushes: Option<Box<[Filter]>>,
    has_room: bool,
    /// The constraint has inherited all that it will.
    is_complete: bool,
    /// It carries the sender's message in hand onward.
    is_forward: bool,
}

impl<'a> Request<'a> {
    #[inline]
    pub(super) fn new<M>(inlet: &'a Inlet<M>) -> Request<'a> {
        Request {
            shared: &inlet.shared,
            posting: Posting::NONE,
            call: None,
            is_lost: false,
            input: inlet.input,
            wait: None,
            flushes: None,
            has_room: false,
            is_complete: false,
            is_forward: false,
        }
    }

    #[inline]
    pub(super) fn options(&mut self) -> &mut Constraint {
        self.posting.has_options = true;
        &mut self.posting.constraint
    }

    #[inline]
    pub(super) fn inherit_nothing(&mut self) {
        self.is_complete = true;
    }

    pub(super) fn forward(&mut self, posting: Posting) {
        (self.posting, self.is_complete, self.is_forward) = (posting, true, true);
    }

    /// Whether its call still awaited the answer when it was posted.
    #[inline]
    pub(super) fn was_unanswered(&self) -> bool {
        self.call.is_some() && !self.has_room
    }

    /// Takes room and posts the `Option<M>` in `message`, under one lock. Without a waker it does
    /// not wait. `Pending` with the message gone means that the sender is giving way.
    pub(super) fn poll_send(
        &mut self,
        message: &mut dyn Any,
        waker: Option<&Waker>,
    ) -> Poll<Result<(), Refusal>> {
        // The common case: a thread of this runtime, whose first attempt finds room.
        if let Some(sender) = self.shared.turn()
            && !self.is_complete
            && !current::is_expiring()
        {
            let mut locked = self.shared.lock();
            if self.wait.is_none()
                && !self.is_self_call(&locked, Some(sender))
                && locked.take_free_room(self.input)
            {
                self.post(&mut locked, message, Some(sender));
                return match waker {
                    Some(waker) if locked.must_give_way(sender) => {
                        locked.wake_self(waker);
                        Poll::Pending
                    }
                    _ => Poll::Ready(Ok(())),
                };
            }
        }
        self.poll_send_slowly(message, waker)
    }

    #[inline(never)]
    fn poll_send_slowly(
        &mut self,
        message: &mut dyn Any,
        waker: Option<&Waker>,
    ) -> Poll<Result<(), Refusal>> {
        let mut locked = std::task::ready!(self.poll_room(current::turn(), waker))?;
        if self.flushes.is_some() {
            drop(locked);
            self.post_unless_flushed(message);
        } else {
            self.post(&mut locked, message, None);
            drop(locked);
        }
        self.after_posting(waker).map(Ok)
    }

    /// Takes room, and keeps the lock.
    pub(super) fn poll_room(
        &mut self,
        turn: Option<Address>,
        waker: Option<&Waker>,
    ) -> Poll<Result<Locked<'a>, Refusal>> {
        if let (true, Some(waker)) = (current::is_expiring(), waker) {
            waker.wake_by_ref();
            return Poll::Pending;
        }
        let wake = waker.map(|waker| self.shared.wake_for(waker));
        let mut locked = self.lock(turn);
        let sender = turn.and_then(|turn| turn.within(self.shared.tag));
        if self.is_self_call(&locked, sender) {
            return Poll::Ready(Err(Refusal::SelfCall));
        }
        let way = (self.input, sender);
        let room = locked.take_room(way, &self.posting, &mut self.wait, &mut self.flushes);
        let refusal = match (room, wake) {
            (Room::Taken, wake) => {
                wake.into_iter().for_each(|wake| locked.discard_wake(wake));
                self.has_room = true;
                return Poll::Ready(Ok(locked));
            }
            (Room::Full, Some(wake)) => {
                self.wait = Some(locked.wait_for_room(way, &self.posting, self.wait, wake));
                return Poll::Pending;
            }
            (room, wake) => {
                wake.into_iter().for_each(|wake| locked.discard_wake(wake));
                if let Room::Closed = room { Refusal::Closed } else { Refusal::Full }
            }
        };
        Poll::Ready(Err(refusal))
    }

    /// Runs an admission test, outside the lock.
    pub(super) fn check<M>(&mut self, admit: &Admit<M>, message: &M) -> Result<(), Refusal> {
        let mut locked = self.lock(current::turn());
        locked.receiver_of(self.input).ok_or(Refusal::Closed)?;
        let (pending, backlog) = locked.load(self.input);
        drop(locked);
        let (constraint, now) = (&self.posting.constraint, self.shared.now());
        let is_admitted = admit(message, &Arrival { constraint, now, pending, backlog });
        if is_admitted { Ok(()) } else { Err(Refusal::NotAdmitted) }
    }

    /// Posts `message` in the room that was taken earlier, unless the port has closed since.
    pub(super) fn commit<M: 'static>(
        &mut self,
        convert: Option<&Convert<M>>,
        message: M,
    ) -> Result<(), M> {
        // A message made after its room was taken is newer than any flush.
        self.flushes = None;
        let mut message = Some(message);
        let mut locked = self.shared.lock();
        let is_open = locked.receiver_of(self.input).is_some();
        if is_open && convert.is_none() {
            self.post(&mut locked, &mut message, None);
        }
        drop(locked);
        if let (true, Some(convert)) = (is_open, convert) {
            self.convert_and_post(convert, message.take().expect("it has not been posted"));
        }
        message.map_or(Ok(()), Err)
    }

    pub(super) fn convert_and_post<M>(&mut self, convert: &Convert<M>, message: M) {
        convert(message, &mut |converted| self.post_unless_flushed(converted));
    }

    /// Posts in room that was taken earlier. If the port has closed since, the message counts as
    /// dropped, because a converted one cannot go back.
    fn post_unless_flushed(&mut self, message: &mut dyn Any) {
        let is_flushed = self.flushes.take().iter().flatten().any(|unwanted| unwanted(message));
        let mut locked = self.shared.lock();
        let why = match locked.receiver_of(self.input) {
            _ if is_flushed => Undelivered::Flushed,
            Some(_) => return self.post(&mut locked, message, None),
            None => Undelivered::Ended,
        };
        let hook = locked.count_lost(self.input, why);
        locked.return_room(self.input);
        (self.has_room, self.call, self.is_lost) = (false, None, true);
        drop(locked);
        hook.inspect(|hook| contain(|| hook(message, why)));
    }

    /// Tells the sender's own runtime about a send, and gives way if that says so.
    pub(super) fn after_posting(&self, waker: Option<&Waker>) -> Poll<()> {
        current::with_runtime(|home| {
            let (Some(home), Some(turn)) = (home, current::turn()) else { return Poll::Ready(()) };
            let mut locked = home.lock();
            if self.is_forward {
                locked.hand_over(turn.thread());
            }
            match waker.is_some_and(|waker| locked.give_way(waker)) {
                true => Poll::Pending,
                false => Poll::Ready(()),
            }
        })
    }

    /// The constraint inherits from `sender`, if it is not complete.
    #[inline(always)]
    fn post(&mut self, locked: &mut Locked<'_>, message: &mut dyn Any, sender: Option<ThreadId>) {
        if locked.is_time_needed_to_post(self.input, &self.posting) {
            locked.tell_time();
        }
        let letter = locked.post(self.input, message, &mut self.posting, sender);
        self.has_room = false;
        self.call = self.call.filter(|&call| locked.note_request(call, self.shared.turn(), letter));
        if let Some(forwarder) = self.is_forward.then(|| self.shared.turn()).flatten() {
            locked.forward_request(forwarder, letter);
        }
    }

    #[inline(always)]
    fn is_self_call(&self, locked: &Locked<'_>, sender: Option<ThreadId>) -> bool {
        self.call.is_some() && sender.is_some() && locked.receiver_of(self.input) == sender
    }

    /// Locks the receiver's scheduler, with the constraint complete.
    fn lock(&mut self, turn: Option<Address>) -> Locked<'a> {
        let (shared, input) = (self.shared, self.input);
        let Some(sender) = turn.filter(|_| !std::mem::replace(&mut self.is_complete, true)) else {
            return shared.lock();
        };
        if sender.within(shared.tag).is_none() {
            current::with_runtime(|home| {
                home.inspect(|home| home.lock().inherit(self.options(), sender.thread(), None));
            });
            return shared.lock();
        }
        let locked = shared.lock();
        locked.inherit(self.options(), sender.thread(), locked.receiver_of(input));
        locked
    }

    #[cold]
    fn withdraw(&mut self) {
        let mut locked = self.shared.lock();
        self.wait.into_iter().for_each(|wait| locked.end_wait(wait));
        if self.has_room {
            locked.return_room(self.input);
        }
    }
}

impl Drop for Request<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.wait.is_some() || self.has_room {
            self.withdraw();
        }
    }
}
