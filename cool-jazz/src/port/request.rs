//! The steps of a send that do not depend on the type of message.

mod fast_path;

use std::any::Any;
use std::mem::ManuallyDrop;
use std::task::{Poll, Waker, ready};

use sched_policies::{Constraint, ThreadId};

pub(super) use self::fast_path::yield_if_needed;
use super::error::{SendError, SendErrorKind};
use super::inner::{Admit, Convert, PortInner};
use crate::domain::{Locked, Shared, current};
use crate::error::contain;
use crate::mailbox::Arrival;
use crate::scheduler::{
    Committed, Inheritance, Offered, Outgoing, SendOptions, Sender, Sent, StoreId, UndeliveredHook,
};

/// No send starts in the last poll of a timeout. But whoever asks this often is blocking in that poll,
/// which would never end.
const MAX_POSTPONED: u8 = 64;

/// One message's way into one input. Dropping it gives up its wait or its permit.
pub(super) struct SendRequest<'a> {
    pub(super) shared: &'a Shared,
    /// It is dropped by hand, so that a plain send costs one test.
    pub(super) send: ManuallyDrop<Outgoing>,
    store: StoreId,
    /// It cannot take the fast path, and may have something to give up or to drop.
    needs_slow_path: bool,
    postponed: u8,
}

/// A send has room.
pub(super) enum Accepted {
    /// `Pending` means that the sender is yielding.
    Posted(Poll<()>),
    /// The message is yet to be committed.
    Permitted(Option<UndeliveredHook>),
}

impl<'a> SendRequest<'a> {
    #[inline]
    pub(super) fn new<M>(inner: &'a PortInner<M>) -> SendRequest<'a> {
        SendRequest {
            shared: &inner.shared,
            send: ManuallyDrop::new(Outgoing::new(inner.input)),
            store: inner.store,
            needs_slow_path: inner.ingress.is_some(),
            postponed: 0,
        }
    }

    #[inline]
    pub(super) fn constraint_mut(&mut self) -> &mut Constraint {
        self.send.options.has_options = true;
        &mut self.send.options.constraint
    }

    /// For an option that the fast path knows nothing of.
    #[inline]
    pub(super) fn options_mut(&mut self) -> &mut SendOptions {
        self.needs_slow_path = true;
        &mut self.send.options
    }

    #[inline]
    pub(super) fn inherit_nothing(&mut self) {
        let options = &mut self.send.options;
        if options.inheritance == Inheritance::Pending {
            (options.inheritance, options.has_options) = (Inheritance::Complete, true);
        }
    }

    /// Whether its call still awaited the answer when it was posted.
    #[inline]
    pub(super) fn was_unanswered(&self) -> bool {
        self.send.call.is_some() && self.send.is_idle()
    }

    /// Sends the `Option<M>` in `message`. Without a waker it does not wait. `Pending` with the message
    /// gone means that the sender is yielding. `discard` empties the option, for a message that is
    /// counted as lost.
    #[inline(never)]
    pub(super) fn poll_send(
        &mut self,
        message: &mut dyn Any,
        discard: fn(&mut dyn Any),
        waker: Option<&Waker>,
    ) -> Poll<Result<(), SendErrorKind>> {
        let hook = match ready!(self.poll_room(Offered::Message(message), waker))? {
            Accepted::Posted(poll) => return poll.map(Ok),
            Accepted::Permitted(hook) => hook,
        };
        if let Some(locked) = self.commit(message, hook.as_ref()) {
            return self.after_post(Some(locked), waker).map(Ok);
        }
        discard(message);
        self.after_post(None, waker).map(Ok)
    }

    /// Asks for room, and waits for it if there is a waker.
    pub(super) fn poll_room(
        &mut self,
        offered: Offered,
        waker: Option<&Waker>,
    ) -> Poll<Result<Accepted, SendErrorKind>> {
        if !current::is_expiring() {
            self.postponed = 0;
        } else if let Some(waker) = waker.filter(|_| self.postponed < MAX_POSTPONED) {
            self.postponed += 1;
            waker.wake_by_ref();
            return Poll::Pending;
        }
        let (thread, wake) = (self.sender(), &mut waker.map(|it| self.shared.wake_for(it)));
        let is_message = matches!(offered, Offered::Message(_));
        let span = &mut is_message.then(|| self.shared.capture_span()).flatten();
        let mut locked = self.lock();
        Poll::Ready(match locked.send(&mut self.send, Sender { thread, wake, span }, offered) {
            Sent::Posted => Ok(Accepted::Posted(self.after_post(Some(locked), waker))),
            Sent::Permitted(hook) => Ok(Accepted::Permitted(hook)),
            Sent::Waiting => return Poll::Pending,
            Sent::Full => Err(SendErrorKind::Full),
            Sent::Closed => Err(SendErrorKind::Closed),
            Sent::SelfCall => Err(SendErrorKind::SelfCall),
        })
    }

    #[cold]
    pub(super) fn refuse<M>(&self, refusal: SendErrorKind, message: M) -> SendError<M> {
        let mut error = SendError::new(refusal, message);
        if refusal == SendErrorKind::Closed {
            error.failure = self.shared.lock().failure_behind(self.send.input());
        }
        error
    }

    /// Runs an admission test, outside the lock.
    pub(super) fn check<M>(&mut self, admit: &Admit<M>, message: &M) -> Result<(), SendErrorKind> {
        let sender = self.sender();
        let load = self.shared.lock().begin_admission(&mut self.send, sender);
        let (pending, backlog) = load.ok_or(SendErrorKind::Closed)?;
        let (constraint, now) = (&self.send.options.constraint, self.shared.now());
        let is_admitted = admit(message, &Arrival { constraint, now, pending, backlog });
        if is_admitted { Ok(()) } else { Err(SendErrorKind::NotAdmitted) }
    }

    /// Posts `message` in the room that has been reserved, unless the port has closed since.
    pub(super) fn fill<M: 'static>(
        &mut self,
        convert: Option<&Convert<M>>,
        message: M,
    ) -> Result<(), M> {
        let (mut message, span) = (Some(message), &mut self.shared.capture_span());
        let sender = Sender { thread: self.shared.current_thread(), wake: &mut None, span };
        let offered = convert.map_or(Offered::Message(&mut message), |_| Offered::Unconverted);
        let sent = self.lock().send(&mut self.send, sender, offered);
        if let (Sent::Permitted(hook), Some(convert)) = (sent, convert) {
            let message = message.take().expect("it has not been posted");
            convert(message, &mut |converted| drop(self.commit(converted, hook.as_ref())));
        }
        message.map_or(Ok(()), Err)
    }

    /// Posts the `Option<M>` in `message` after [`Accepted::Permitted`], and keeps the lock. Otherwise
    /// it gives the message to `hook`.
    pub(super) fn commit(
        &mut self,
        message: &mut dyn Any,
        hook: Option<&UndeliveredHook>,
    ) -> Option<Locked<'a>> {
        let (thread, span) = (self.shared.current_thread(), &mut self.shared.capture_span());
        let mut is_flushed = false;
        loop {
            let sender = Sender { thread, wake: &mut None, span };
            let mut locked = self.lock();
            match locked.commit(&mut self.send, sender, message, is_flushed) {
                // A span that has not been taken is not dropped under the lock.
                Committed::Posted if span.is_none() => return Some(locked),
                Committed::Posted => return None,
                Committed::Missed(filter) => {
                    drop(locked);
                    is_flushed = filter.is_unwanted(message);
                }
                Committed::Dropped(why) => {
                    drop(locked);
                    hook.into_iter().for_each(|hook| contain(|| hook(message, why)));
                    return None;
                }
            }
        }
    }

    /// Tells the sender's own runtime about a send, and yields if that says so. It does that in the hold
    /// that has `posted` if it can, as an unlock in between would set a timer to preempt the sender.
    pub(super) fn after_post(&self, posted: Option<Locked<'_>>, waker: Option<&Waker>) -> Poll<()> {
        let finish = |mut locked: Locked<'_>, sender| {
            if self.send.options.inheritance == Inheritance::Forward {
                locked.finish_forwarded(sender);
            }
            yield_if_needed(locked, sender, waker)
        };
        if let Some((locked, sender)) = posted.zip(self.shared.current_thread()) {
            return finish(locked, sender);
        }
        current::with_runtime(|runtime| match runtime.zip(current::thread()) {
            Some((runtime, caller)) => finish(runtime.lock(), caller.thread()),
            None => Poll::Ready(()),
        })
    }

    /// The caller, if it is a thread of the receiver's runtime. One of another runtime passes its
    /// constraint on here.
    fn sender(&mut self) -> Option<ThreadId> {
        let (shared, options) = (self.shared, self.options_mut());
        let caller = current::thread()?;
        let sender = caller.within(shared.tag);
        if sender.is_none() && options.inheritance == Inheritance::Pending {
            current::with_thread(|own, thread| {
                own.lock().inherit_once(options, Some(thread), None)
            });
        }
        sender
    }

    fn lock(&self) -> Locked<'a> {
        let mut locked = self.shared.lock();
        if locked.is_time_needed_to_post(&self.send) {
            locked.update_time();
        }
        locked
    }

    #[inline(never)]
    fn clean_up(&mut self) {
        if !self.send.is_idle() {
            self.shared.lock().cancel_send(&mut self.send);
        }
        self.send.options = SendOptions::NONE;
    }
}

impl Drop for SendRequest<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.needs_slow_path || self.send.options.constraint.has_annotations() {
            self.clean_up();
        }
    }
}
