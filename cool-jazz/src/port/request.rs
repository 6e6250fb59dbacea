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
    Posted,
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
        let inheritance = &mut self.options_mut().inheritance;
        if *inheritance == Inheritance::Pending {
            *inheritance = Inheritance::Complete;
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
        if let Accepted::Permitted(hook) = ready!(self.poll_room(Offered::Message(message), waker))?
        {
            self.commit(message, hook.as_ref());
            discard(message);
        }
        self.after_post(waker).map(Ok)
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
        let sent = self.lock().send(&mut self.send, Sender { thread, wake, span }, offered);
        Poll::Ready(match sent {
            Sent::Posted => Ok(Accepted::Posted),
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
            convert(message, &mut |converted| self.commit(converted, hook.as_ref()));
        }
        message.map_or(Ok(()), Err)
    }

    /// Posts the `Option<M>` in `message` after [`Accepted::Permitted`], or else gives it to `hook`.
    pub(super) fn commit(&mut self, message: &mut dyn Any, hook: Option<&UndeliveredHook>) {
        let (thread, span) = (self.shared.current_thread(), &mut self.shared.capture_span());
        let mut is_flushed = false;
        loop {
            let sender = Sender { thread, wake: &mut None, span };
            let committed = self.lock().commit(&mut self.send, sender, message, is_flushed);
            match committed {
                Committed::Posted => return,
                Committed::Missed(filter) => is_flushed = filter.is_unwanted(message),
                Committed::Dropped(why) => {
                    return hook.into_iter().for_each(|hook| contain(|| hook(message, why)));
                }
            }
        }
    }

    /// Tells the sender's own runtime about a send, and yields if that says so.
    pub(super) fn after_post(&self, waker: Option<&Waker>) -> Poll<()> {
        current::with_runtime(|caller_runtime| {
            let (Some(caller_runtime), Some(caller)) = (caller_runtime, current::thread()) else {
                return Poll::Ready(());
            };
            let mut locked = caller_runtime.lock();
            if self.send.options.inheritance == Inheritance::Forward {
                locked.finish_forwarded(caller.thread());
            }
            match waker.is_some_and(|waker| locked.yield_if_outranked(waker)) {
                true => Poll::Pending,
                false => Poll::Ready(()),
            }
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
