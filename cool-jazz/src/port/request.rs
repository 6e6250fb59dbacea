//! The steps of a send that do not depend on the type of message.

mod express;

use std::any::Any;
use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::task::{Poll, Waker};

use sched_policies::{Constraint, ThreadId};

pub(super) use self::express::give_way_if_due;
use super::error::{Refusal, SendError};
use super::inlet::{Admit, Convert, Inlet};
use crate::error::contain;
use crate::mailbox::{Arrival, Undelivered};
use crate::scheduler::{Filter, Hook, InputId, Posting, Room, StoreId, WaitId};
use crate::shared::{Address, Locked, Shared, current};
use crate::trace::Carried;

/// No send starts in the last poll of a timeout. But whoever asks this often is blocking in that poll,
/// which would never end.
const MOST_PUT_OFF: u8 = 64;

/// One message's way into one input. Dropping it gives up its wait or its room.
pub(super) struct Request<'a> {
    pub(super) shared: &'a Shared,
    /// What has a destructor is dropped by hand, so that a plain send costs one test.
    pub(super) posting: ManuallyDrop<Posting>,
    /// The call that it is the request of. Posting clears it if that has been answered.
    pub(super) call: Option<WaitId>,
    input: InputId,
    store: StoreId,
    wait: Option<WaitId>,
    /// The flushes that happened while it waited for room.
    flushes: ManuallyDrop<Option<Box<[Filter]>>>,
    /// It cannot go express, and may have something to give up or to drop.
    is_involved: bool,
    has_room: bool,
    /// The constraint has inherited all that it will.
    is_complete: bool,
    /// It carries the sender's message in hand onward.
    is_forward: bool,
    put_off: u8,
}

impl<'a> Request<'a> {
    #[inline]
    pub(super) fn new<M>(inlet: &'a Inlet<M>) -> Request<'a> {
        Request {
            shared: &inlet.shared,
            posting: ManuallyDrop::new(Posting::NONE),
            call: None,
            input: inlet.input,
            store: inlet.store,
            wait: None,
            flushes: ManuallyDrop::new(None),
            is_involved: inlet.gate.is_some(),
            has_room: false,
            is_complete: false,
            is_forward: false,
            put_off: 0,
        }
    }

    #[inline]
    pub(super) fn options(&mut self) -> &mut Constraint {
        self.posting.has_options = true;
        &mut self.posting.constraint
    }

    /// For an option that the express way knows nothing of.
    #[inline]
    pub(super) fn terms(&mut self) -> &mut Posting {
        self.is_involved = true;
        &mut self.posting
    }

    #[inline]
    pub(super) fn inherit_nothing(&mut self) {
        (self.is_complete, self.is_involved) = (true, true);
    }

    pub(super) fn forward(&mut self, posting: Posting) {
        (*self.posting, self.is_forward) = (posting, true);
        self.inherit_nothing();
    }

    /// Whether its call still awaited the answer when it was posted.
    #[inline]
    pub(super) fn was_unanswered(&self) -> bool {
        self.call.is_some() && !self.has_room
    }

    /// Takes room and posts the `Option<M>` in `message`, under one lock. Without a waker it does
    /// not wait. `Pending` with the message gone means that the sender is giving way. `discard`
    /// empties the option, for a message that is counted as lost.
    #[inline(never)]
    pub(super) fn poll_send(
        &mut self,
        message: &mut dyn Any,
        discard: fn(&mut dyn Any),
        waker: Option<&Waker>,
    ) -> Poll<Result<(), Refusal>> {
        let mut span = Carried::capture(self.shared);
        let mut locked = std::task::ready!(self.poll_room(current::turn(), waker))?;
        if self.flushes.is_some() {
            let hook = locked.hook_at(self.input);
            drop(locked);
            self.post_unless_flushed(message, hook.as_ref());
            discard(message);
        } else {
            self.post(&mut locked, message, &mut span);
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
        if !current::is_expiring() {
            self.put_off = 0;
        } else if let Some(waker) = waker.filter(|_| self.put_off < MOST_PUT_OFF) {
            self.put_off += 1;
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

    #[cold]
    pub(super) fn refuse<M>(&self, refusal: Refusal, message: M) -> SendError<M> {
        let mut error = SendError::new(refusal, message);
        if refusal == Refusal::Closed {
            error.failure = self.shared.lock().failure_behind(self.input);
        }
        error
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
        *self.flushes = None;
        let (mut message, mut span) = (Some(message), Carried::capture(self.shared));
        let mut locked = self.shared.lock();
        let is_open = locked.receiver_of(self.input).is_some();
        if is_open && convert.is_none() {
            self.post(&mut locked, &mut message, &mut span);
        }
        if let (true, Some(convert)) = (is_open, convert) {
            self.convert_and_post(locked, convert, message.take().expect("it has not been posted"));
        }
        message.map_or(Ok(()), Err)
    }

    pub(super) fn convert_and_post<M>(
        &mut self,
        locked: Locked<'_>,
        convert: &Convert<M>,
        message: M,
    ) {
        let hook = locked.hook_at(self.input);
        drop(locked);
        convert(message, &mut |converted| self.post_unless_flushed(converted, hook.as_ref()));
    }

    /// Posts in room that was taken earlier. If the port has closed since, the message counts as
    /// dropped, because a converted one cannot go back. Its thread may even have ended, and no longer
    /// have its `hook`.
    fn post_unless_flushed(&mut self, message: &mut dyn Any, hook: Option<&Hook>) {
        let flushes = self.flushes.take().filter(|_| !self.posting.is_barrier);
        let is_flushed = flushes.iter().flatten().any(|unwanted| unwanted(message));
        let mut span = Carried::capture(self.shared);
        let mut locked = self.shared.lock();
        let why = match locked.receiver_of(self.input) {
            _ if is_flushed => Undelivered::Flushed,
            Some(_) => return self.post(&mut locked, message, &mut span),
            None => Undelivered::Ended,
        };
        locked.count_lost(self.input, why);
        locked.return_room(self.input);
        (self.has_room, self.call) = (false, None);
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

    fn post(
        &mut self,
        locked: &mut Locked<'_>,
        message: &mut dyn Any,
        span: &mut Option<Arc<Carried>>,
    ) {
        if locked.is_time_needed_to_post(self.input, &self.posting) {
            locked.tell_time();
        }
        locked.note_origin(self.shared.turn(), span);
        let letter = locked.post(self.input, message, &mut self.posting);
        self.has_room = false;
        let Some(letter) = letter else { return self.call = None };
        self.call = self.call.filter(|&call| locked.note_request(call, self.shared.turn(), letter));
        if let Some(forwarder) = self.is_forward.then(|| self.shared.turn()).flatten() {
            locked.note_forward(forwarder, letter);
        }
    }

    #[inline(always)]
    fn is_self_call(&self, locked: &Locked<'_>, sender: Option<ThreadId>) -> bool {
        self.call.is_some() && sender.is_some() && locked.receiver_of(self.input) == sender
    }

    /// Locks the receiver's scheduler, with the constraint complete.
    fn lock(&mut self, turn: Option<Address>) -> Locked<'a> {
        let (shared, input) = (self.shared, self.input);
        self.is_involved = true;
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

    #[inline(never)]
    fn tidy_up(&mut self) {
        if self.wait.is_some() || self.has_room {
            let mut locked = self.shared.lock();
            self.wait.into_iter().for_each(|wait| locked.end_wait(wait));
            if self.has_room {
                locked.return_room(self.input);
            }
        }
        (*self.posting, *self.flushes) = (Posting::NONE, None);
    }
}

impl Drop for Request<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.is_involved || self.posting.constraint.has_notes() {
            self.tidy_up();
        }
    }
}
