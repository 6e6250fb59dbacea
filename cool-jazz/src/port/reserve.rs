use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use super::error::{SendError, SendErrorKind};
use super::inner::PortInner;
use super::options::send_options;
use super::request::SendRequest;
use crate::blocking::wait_for;
use crate::coop::Yields;
use crate::scheduler::Offered;

/// A wait for room; see [`Port::reserve`](crate::Port::reserve).
///
/// # Cancel safety
/// Dropping it loses nothing but its place among the waiting senders.
#[must_use = "nothing is reserved without `.await`, `try_now` or `blocking`"]
pub struct Reserve<'a, M> {
    /// `None` once the future has completed.
    permit: Option<Permit<'a, M>>,
    has_checked_yield: bool,
    yields: Yields,
}

impl<'a, M: Send + 'static> Reserve<'a, M> {
    pub(super) fn new(inner: &'a PortInner<M>) -> Reserve<'a, M> {
        Reserve {
            permit: Some(Permit { inner, request: SendRequest::new(inner) }),
            has_checked_yield: false,
            yields: Yields::default(),
        }
    }

    send_options!();

    /// Reserves without waiting, from anywhere.
    ///
    /// # Errors
    /// If there is no room, or the port is closed.
    pub fn try_now(mut self) -> Result<Permit<'a, M>, SendError<()>> {
        match self.attempt(None) {
            Poll::Ready(result) => result,
            Poll::Pending => unreachable!("a reservation without a waker does not wait"),
        }
    }

    /// Reserves from [synchronous code](fn@crate::blocking#blocking-forms), which waits for room.
    ///
    /// # Errors
    /// If the port is closed, or the mailbox refuses when full.
    ///
    /// # Panics
    /// Inside a simulation, except in a section.
    #[track_caller]
    pub fn blocking(self) -> Result<Permit<'a, M>, SendError<()>> {
        wait_for(self).unwrap_or_else(|_| Err(SendError::new(SendErrorKind::Closed, ())))
    }

    fn request(&mut self) -> &mut SendRequest<'a> {
        &mut self.permit.as_mut().expect("a reservation is not used after it completes").request
    }

    fn attempt(&mut self, waker: Option<&Waker>) -> Poll<Result<Permit<'a, M>, SendError<()>>> {
        let acquired = ready!(self.request().poll_room(Offered::Nothing, waker)).map(drop);
        let permit = self.permit.take().expect("it has just been used");
        Poll::Ready(acquired.map_err(|refusal| permit.request.refuse(refusal, ())).map(|()| permit))
    }
}

impl<'a, M: Send + 'static> Future for Reserve<'a, M> {
    type Output = Result<Permit<'a, M>, SendError<()>>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        // A permit's send is no await, so the sender yields beforehand instead.
        if !std::mem::replace(&mut self.has_checked_yield, true) {
            ready!(self.request().after_post(None, Some(cx.waker())));
        }
        ready!(self.yields.proceed(cx.waker()));
        let poll = self.attempt(Some(cx.waker()));
        self.yields.count(poll)
    }
}

impl<M> fmt::Debug for Reserve<'_, M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Reserve").field(&self.permit).finish()
    }
}

/// Room for one message, with the options that it was reserved with. Dropping it frees the room.
#[must_use = "dropping a permit gives its room back"]
pub struct Permit<'a, M> {
    inner: &'a PortInner<M>,
    request: SendRequest<'a>,
}

impl<M: Send + 'static> Permit<'_, M> {
    /// Sends `message` without waiting.
    ///
    /// # Errors
    /// If the port has closed since, or the message is not admitted.
    pub fn send(mut self, message: M) -> Result<(), SendError<M>> {
        if let Some(admit) = self.inner.ingress.as_ref().and_then(|ingress| ingress.admit.as_ref())
            && let Err(refusal) = self.request.check(admit, &message)
        {
            return Err(self.request.refuse(refusal, message));
        }
        let filled = self.request.fill(self.inner.convert(), message);
        filled.map_err(|message| self.request.refuse(SendErrorKind::Closed, message))
    }
}

impl<M> fmt::Debug for Permit<'_, M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Permit").field(&self.request.send.options.constraint).finish()
    }
}
