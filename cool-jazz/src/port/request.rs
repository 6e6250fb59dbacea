//! The steps of a send that do not depend on the type of message.

use std::any::Any;
use std::task::{Poll, Waker};

use sched_policies::{Constraint, ThreadId};

use super::error::Refusal;
use super::inlet::{Admit, Convert, Inlet};
use crate::mailbox::Arrival;
use crate::scheduler::{InputId, Posting, Room, WaitId};
use crate::shared::{Address, Locked, Shared, current};

/// One message's way into one input. Dropping it gives up its wait or its room.
pub(super) struct Request<'a> {
    pub(super) shared: &'a Shared,
    pub(super) posting: Posting,
    /// The call that it is the request of. Posting clears it if that has been answered.
    pub(super) call: Option<WaitId>,
    input: InputId,
    wait: Option<WaitId>,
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
            input: inlet.input,
            wait: None,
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
            if self.wait.is_none() && locked.take_free_room(self.input) {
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
        self.post(&mut locked, message, None);
        drop(locked);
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
        let room = locked.take_room(self.input, &self.posting, &mut self.wait);
        let refusal = match (room, wake) {
            (Room::Taken, wake) => {
                wake.into_iter().for_each(|wake| locked.discard_wake(wake));
                self.has_room = true;
                return Poll::Ready(Ok(locked));
            }
            (Room::Full, Some(wake)) => {
                self.wait = Some(locked.wait_for_room(self.input, &self.posting, self.wait, wake));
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

    /// A converted message cannot go back, so if the port closes meanwhile it counts as dropped.
    pub(super) fn convert_and_post<M>(&mut self, convert: &Convert<M>, message: M) {
        convert(message, &mut |converted| {
            let mut locked = self.shared.lock();
            match locked.receiver_of(self.input) {
                Some(_) => self.post(&mut locked, converted, None),
                None => locked.count_lost(self.input),
            }
        });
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
        locked.post(self.input, message, &mut self.posting, sender);
        self.has_room = false;
        self.call = self.call.filter(|&call| locked.is_unanswered(call));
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
