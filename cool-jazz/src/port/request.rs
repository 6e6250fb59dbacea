//! The steps of a send that do not depend on the type of message.

mod fast_path;

use std::any::Any;
use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::task::{Poll, Waker};

use sched_policies::{Constraint, ThreadId};

pub(super) use self::fast_path::yield_if_needed;
use super::error::{SendError, SendErrorKind};
use super::inner::{Admit, Convert, PortInner};
use crate::domain::{Locked, Shared, ThreadAddress, current};
use crate::error::contain;
use crate::mailbox::{Arrival, Undelivered};
use crate::records::MessageSpan;
use crate::scheduler::{
    AcquireResult, FlushFilter, InputId, SendOptions, StoreId, UndeliveredHook, WaitId,
};

/// No send starts in the last poll of a timeout. But whoever asks this often is blocking in that poll,
/// which would never end.
const MAX_POSTPONED: u8 = 64;

/// One message's way into one input. Dropping it gives up its wait or its permit.
pub(super) struct SendRequest<'a> {
    pub(super) shared: &'a Shared,
    /// What has a destructor is dropped by hand, so that a plain send costs one test.
    pub(super) options: ManuallyDrop<SendOptions>,
    /// The call that it is the request of. It is cleared on posting if that has been answered.
    pub(super) call: Option<WaitId>,
    input: InputId,
    store: StoreId,
    wait: Option<WaitId>,
    /// The flushes that happened while it waited for room.
    flushes: ManuallyDrop<Option<Box<[FlushFilter]>>>,
    /// It cannot take the fast path, and may have something to give up or to drop.
    needs_slow_path: bool,
    has_permit: bool,
    /// The constraint has inherited all that it will.
    is_complete: bool,
    /// It carries the sender's current message onward.
    is_forward: bool,
    postponed: u8,
}

impl<'a> SendRequest<'a> {
    #[inline]
    pub(super) fn new<M>(inner: &'a PortInner<M>) -> SendRequest<'a> {
        SendRequest {
            shared: &inner.shared,
            options: ManuallyDrop::new(SendOptions::NONE),
            call: None,
            input: inner.input,
            store: inner.store,
            wait: None,
            flushes: ManuallyDrop::new(None),
            needs_slow_path: inner.ingress.is_some(),
            has_permit: false,
            is_complete: false,
            is_forward: false,
            postponed: 0,
        }
    }

    #[inline]
    pub(super) fn constraint_mut(&mut self) -> &mut Constraint {
        self.options.has_options = true;
        &mut self.options.constraint
    }

    /// For an option that the fast path knows nothing of.
    #[inline]
    pub(super) fn options_mut(&mut self) -> &mut SendOptions {
        self.needs_slow_path = true;
        &mut self.options
    }

    #[inline]
    pub(super) fn inherit_nothing(&mut self) {
        (self.is_complete, self.needs_slow_path) = (true, true);
    }

    pub(super) fn forward(&mut self, options: SendOptions) {
        (*self.options, self.is_forward) = (options, true);
        self.inherit_nothing();
    }

    /// Whether its call still awaited the answer when it was posted.
    #[inline]
    pub(super) fn was_unanswered(&self) -> bool {
        self.call.is_some() && !self.has_permit
    }

    /// Acquires a permit and posts the `Option<M>` in `message`, under one lock. Without a waker it
    /// does not wait. `Pending` with the message gone means that the sender is yielding. `discard`
    /// empties the option, for a message that is counted as lost.
    #[inline(never)]
    pub(super) fn poll_send(
        &mut self,
        message: &mut dyn Any,
        discard: fn(&mut dyn Any),
        waker: Option<&Waker>,
    ) -> Poll<Result<(), SendErrorKind>> {
        let mut span = self.shared.capture_span();
        let mut locked = std::task::ready!(self.poll_acquire(current::thread(), waker))?;
        if self.flushes.is_some() {
            let hook = locked.hook_at(self.input);
            drop(locked);
            self.post_unless_flushed(message, hook.as_ref());
            discard(message);
        } else {
            self.post(&mut locked, message, &mut span);
            drop(locked);
        }
        self.after_post(waker).map(Ok)
    }

    /// Acquires a permit, and keeps the lock.
    pub(super) fn poll_acquire(
        &mut self,
        caller: Option<ThreadAddress>,
        waker: Option<&Waker>,
    ) -> Poll<Result<Locked<'a>, SendErrorKind>> {
        if !current::is_expiring() {
            self.postponed = 0;
        } else if let Some(waker) = waker.filter(|_| self.postponed < MAX_POSTPONED) {
            self.postponed += 1;
            waker.wake_by_ref();
            return Poll::Pending;
        }
        let wake = waker.map(|waker| self.shared.wake_for(waker));
        let mut locked = self.lock(caller);
        let sender = caller.and_then(|caller| caller.within(self.shared.tag));
        if self.is_self_call(&locked, sender) {
            return Poll::Ready(Err(SendErrorKind::SelfCall));
        }
        let way = (self.input, sender);
        let acquired = locked.acquire_permit(way, &self.options, &mut self.wait, &mut self.flushes);
        let refusal = match (acquired, wake) {
            (AcquireResult::Acquired, wake) => {
                wake.into_iter().for_each(|wake| locked.discard_wake(wake));
                self.has_permit = true;
                return Poll::Ready(Ok(locked));
            }
            (AcquireResult::Full, Some(wake)) => {
                self.wait = Some(locked.wait_for_permit(way, &self.options, self.wait, wake));
                return Poll::Pending;
            }
            (acquired, wake) => {
                wake.into_iter().for_each(|wake| locked.discard_wake(wake));
                if let AcquireResult::Closed = acquired {
                    SendErrorKind::Closed
                } else {
                    SendErrorKind::Full
                }
            }
        };
        Poll::Ready(Err(refusal))
    }

    #[cold]
    pub(super) fn refuse<M>(&self, refusal: SendErrorKind, message: M) -> SendError<M> {
        let mut error = SendError::new(refusal, message);
        if refusal == SendErrorKind::Closed {
            error.failure = self.shared.lock().failure_behind(self.input);
        }
        error
    }

    /// Runs an admission test, outside the lock.
    pub(super) fn check<M>(&mut self, admit: &Admit<M>, message: &M) -> Result<(), SendErrorKind> {
        let mut locked = self.lock(current::thread());
        locked.receiver_of(self.input).ok_or(SendErrorKind::Closed)?;
        let (pending, backlog) = locked.load(self.input);
        drop(locked);
        let (constraint, now) = (&self.options.constraint, self.shared.now());
        let is_admitted = admit(message, &Arrival { constraint, now, pending, backlog });
        if is_admitted { Ok(()) } else { Err(SendErrorKind::NotAdmitted) }
    }

    /// Posts `message` with the permit that was acquired earlier, unless the port has closed since.
    pub(super) fn commit<M: 'static>(
        &mut self,
        convert: Option<&Convert<M>>,
        message: M,
    ) -> Result<(), M> {
        // A message made after its permit was acquired is newer than any flush.
        *self.flushes = None;
        let (mut message, mut span) = (Some(message), self.shared.capture_span());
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

    /// Posts with a permit that was acquired earlier. If the port has closed since, the message
    /// counts as dropped, because a converted one cannot go back. Its thread may even have ended,
    /// and no longer have its `hook`.
    fn post_unless_flushed(&mut self, message: &mut dyn Any, hook: Option<&UndeliveredHook>) {
        let flushes = self.flushes.take().filter(|_| !self.options.is_barrier);
        let is_flushed = flushes.iter().flatten().any(|unwanted| unwanted(message));
        let mut span = self.shared.capture_span();
        let mut locked = self.shared.lock();
        let why = match locked.receiver_of(self.input) {
            _ if is_flushed => Undelivered::Flushed,
            Some(_) => return self.post(&mut locked, message, &mut span),
            None => Undelivered::Ended,
        };
        locked.count_lost(self.input, why);
        locked.release_permit(self.input);
        (self.has_permit, self.call) = (false, None);
        drop(locked);
        hook.inspect(|hook| contain(|| hook(message, why)));
    }

    /// Tells the sender's own runtime about a send, and yields if that says so.
    pub(super) fn after_post(&self, waker: Option<&Waker>) -> Poll<()> {
        current::with_runtime(|caller_runtime| {
            let (Some(caller_runtime), Some(caller)) = (caller_runtime, current::thread()) else {
                return Poll::Ready(());
            };
            let mut locked = caller_runtime.lock();
            if self.is_forward {
                locked.finish_forwarded(caller.thread());
            }
            match waker.is_some_and(|waker| locked.yield_if_outranked(waker)) {
                true => Poll::Pending,
                false => Poll::Ready(()),
            }
        })
    }

    fn post(
        &mut self,
        locked: &mut Locked<'_>,
        message: &mut dyn Any,
        span: &mut Option<Arc<MessageSpan>>,
    ) {
        if locked.is_time_needed_to_post(self.input, &self.options) {
            locked.update_time();
        }
        locked.note_origin(self.shared.current_thread(), span);
        let envelope = locked.post(self.input, message, &mut self.options);
        self.has_permit = false;
        let Some(envelope) = envelope else { return self.call = None };
        self.call = self
            .call
            .filter(|&call| locked.note_request(call, self.shared.current_thread(), envelope));
        if let Some(forwarder) = self.is_forward.then(|| self.shared.current_thread()).flatten() {
            locked.note_forward(forwarder, envelope);
        }
    }

    #[inline(always)]
    fn is_self_call(&self, locked: &Locked<'_>, sender: Option<ThreadId>) -> bool {
        self.call.is_some() && sender.is_some() && locked.receiver_of(self.input) == sender
    }

    /// Locks the receiver's scheduler, with the constraint complete.
    fn lock(&mut self, caller: Option<ThreadAddress>) -> Locked<'a> {
        let (shared, input) = (self.shared, self.input);
        self.needs_slow_path = true;
        let Some(sender) = caller.filter(|_| !std::mem::replace(&mut self.is_complete, true))
        else {
            return shared.lock();
        };
        if sender.within(shared.tag).is_none() {
            current::with_runtime(|caller_runtime| {
                caller_runtime.inspect(|caller_runtime| {
                    caller_runtime.lock().inherit(self.constraint_mut(), sender.thread(), None)
                });
            });
            return shared.lock();
        }
        let locked = shared.lock();
        locked.inherit(self.constraint_mut(), sender.thread(), locked.receiver_of(input));
        locked
    }

    #[inline(never)]
    fn clean_up(&mut self) {
        if self.wait.is_some() || self.has_permit {
            let mut locked = self.shared.lock();
            self.wait.into_iter().for_each(|wait| locked.end_wait(wait));
            if self.has_permit {
                locked.release_permit(self.input);
            }
        }
        (*self.options, *self.flushes) = (SendOptions::NONE, None);
    }
}

impl Drop for SendRequest<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.needs_slow_path || self.options.constraint.has_annotations() {
            self.clean_up();
        }
    }
}
