use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use sched_policies::ThreadId;

use super::error::CallError;
use super::inner::PortInner;
use super::options::send_options;
use super::reply::Reply;
use super::request::SendRequest;
use super::send::Sending;
use crate::blocking::wait_for;
use crate::domain::Shared;
use crate::scheduler::{ReplyState, Scheduler, WaitId};

/// A request and the wait for its answer; see [`Port::call`](crate::Port::call).
///
/// # Cancel safety
/// Dropping it does not withdraw a request that has been delivered. The answer is then dropped.
#[must_use = "nothing is sent without `.await` or `blocking`"]
pub struct Call<'a, M, R> {
    sending: Sending<'a, M>,
    pending: PendingReply<'a>,
    answer: PhantomData<fn() -> R>,
}

struct PendingReply<'a> {
    shared: &'a Shared,
    /// `None` once the answer has been taken.
    wait: Option<WaitId>,
    /// The thread that the wait was made to wake.
    caller: Option<ThreadId>,
}

impl<'a, M: Send + 'static, R: Send + 'static> Call<'a, M, R> {
    #[inline(always)]
    pub(super) fn new(inner: &'a PortInner<M>, make: impl FnOnce(Reply<R>) -> M) -> Call<'a, M, R> {
        let shared = &inner.shared;
        let caller = shared.current_thread();
        let wait = shared.locking(|scheduler| scheduler.begin_call(caller));
        let pending = PendingReply { shared, wait: Some(wait), caller };
        let message = make(Reply::to_call(shared.clone(), wait));
        let mut sending = Sending::new(inner, message);
        sending.request().send.call = Some(wait);
        Call { sending, pending, answer: PhantomData }
    }

    send_options!();

    /// Calls from [synchronous code](fn@crate::blocking#blocking-forms), which waits for the answer.
    ///
    /// # Errors
    /// If the request is not accepted, or its [`Reply`] is dropped.
    ///
    /// # Panics
    /// Inside a simulation, except in a section.
    #[track_caller]
    pub fn blocking(self) -> Result<R, CallError<M>> {
        wait_for(self).unwrap_or(Err(CallError::Unanswered))
    }

    #[cfg(test)]
    pub(crate) fn is_delivered(&self) -> bool {
        self.sending.is_delivered()
    }

    #[inline]
    fn request(&mut self) -> &mut SendRequest<'a> {
        self.sending.request()
    }
}

impl<M: Send + 'static, R: Send + 'static> Future for Call<'_, M, R> {
    type Output = Result<R, CallError<M>>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let (shared, caller) = (self.pending.shared, self.pending.caller.take());
        if !self.sending.is_delivered() {
            ready!(Pin::new(&mut self.sending).poll(cx)).map_err(CallError::Unsent)?;
            // The wait already wakes the caller, unless it is not polled by the thread that made it
            // or was answered before it was sent.
            if caller.is_some()
                && caller == shared.thread_of(cx.waker())
                && self.request().was_unanswered()
            {
                return Poll::Pending;
            }
        }
        let wait = self.pending.wait.expect("a call is not polled after it completes");
        let mut answer = shared.locking(|scheduler| {
            let answer = scheduler.take_reply(wait);
            collect(scheduler, answer)
        });
        if answer.is_pending() {
            answer = poll_reply(shared, wait, cx.waker());
        }
        let answer = ready!(answer);
        self.pending.wait = None;
        Poll::Ready(answer.ok_or(CallError::Unanswered))
    }
}

#[inline(never)]
fn poll_reply<R: Send + 'static>(shared: &Shared, wait: WaitId, waker: &Waker) -> Poll<Option<R>> {
    let (wake, mut locked) = (shared.wake_for(waker), shared.lock());
    let answer = locked.poll_reply(wait, wake);
    collect(&mut locked, answer)
}

#[inline(always)]
fn collect<R: Send + 'static>(scheduler: &mut Scheduler, answer: ReplyState) -> Poll<Option<R>> {
    match answer {
        ReplyState::Pending => Poll::Pending,
        ReplyState::Sent(store, slot) => Poll::Ready(scheduler.store(store).take(slot)),
        ReplyState::Dropped | ReplyState::Abandoned => Poll::Ready(None),
    }
}

impl Drop for PendingReply<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(wait) = self.wait {
            self.shared.lock().abandon_call(wait);
        }
    }
}

impl<M, R> fmt::Debug for Call<'_, M, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Call").field(&self.sending).finish()
    }
}
