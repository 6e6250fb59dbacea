use std::any::Any;
use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use super::error::{SendError, SendErrorKind};
use super::inner::{Ingress, PortInner};
use super::options::send_options;
use super::request::{Accepted, SendRequest, yield_if_needed};
use crate::blocking::wait_for;
use crate::coop::Yields;
use crate::domain::{Locked, current};
use crate::scheduler::{Offered, SendMode, SendOptions};

/// A send that has yet to happen; see [`Port::send`](crate::Port::send).
///
/// Awaiting it waits for room. If a more urgent thread is then ready, such as the receiver, the
/// sender gives way to it at this await.
///
/// # Cancel safety
/// Dropping it while it waits for room drops the message undelivered, and
/// [`timeout`](crate::time::timeout) always tells the two cases apart. A `select!` cannot: it may
/// drop a send that has delivered and is only giving way. There, or to keep the message, use
/// [`Port::reserve`](crate::Port::reserve).
#[must_use = "nothing is sent without `.await`, `try_now` or `blocking`"]
pub struct Sending<'a, M> {
    request: SendRequest<'a>,
    ingress: Option<&'a Ingress<M>>,
    /// `None` once it has been delivered or given back.
    message: Option<M>,
    is_admitted: bool,
    yields: Yields,
}

impl<'a, M: Send + 'static> Sending<'a, M> {
    #[inline]
    pub(super) fn new(inner: &'a PortInner<M>, message: M) -> Sending<'a, M> {
        let (request, ingress) = (SendRequest::new(inner), inner.ingress.as_deref());
        Sending {
            request,
            ingress,
            message: Some(message),
            is_admitted: false,
            yields: Yields::default(),
        }
    }

    send_options!();

    /// Sends without waiting, from anywhere.
    ///
    /// # Errors
    /// If there is no room, the port is closed, or the message is not admitted.
    #[doc(alias = "try_send")]
    pub fn try_now(mut self) -> Result<(), SendError<M>> {
        match self.attempt(None) {
            Poll::Ready(result) => result,
            Poll::Pending => unreachable!("a send without a waker does not wait"),
        }
    }

    /// Sends from [synchronous code](fn@crate::blocking#blocking-forms), which waits for room.
    ///
    /// # Errors
    /// If the port is closed, the mailbox refuses when full, or the message is not admitted.
    ///
    /// # Panics
    /// Inside a simulation, except in a section.
    #[track_caller]
    pub fn blocking(mut self) -> Result<(), SendError<M>> {
        // If the section has to yield, the wait finds that out.
        if current::is_in_section()
            && self.message.is_some()
            && self.request.send_fast(&mut self.message, |_, _| Poll::Pending)
                == Some(Poll::Ready(()))
        {
            return Ok(());
        }
        wait_for(&mut self).unwrap_or_else(|_| {
            self.message
                .take()
                .map_or(Ok(()), |message| Err(SendError::new(SendErrorKind::Closed, message)))
        })
    }

    /// Lets it in even if there is no room, without making it a barrier.
    pub(crate) fn forced(mut self) -> Self {
        self.request.options_mut().mode = SendMode::Forced;
        self.admitted()
    }

    /// Delivers it now, without room, unless that has been done or the port is closed.
    pub(super) fn force(&mut self) {
        self.request.options_mut().mode = SendMode::Forced;
        let _ = self.attempt(None);
    }

    /// Spares it the admission test.
    pub(super) fn admitted(mut self) -> Self {
        self.is_admitted = true;
        self
    }

    pub(crate) fn forwarding(mut self, options: SendOptions) -> Self {
        *self.request.options_mut() = options;
        self
    }

    #[inline]
    pub(super) fn request(&mut self) -> &mut SendRequest<'a> {
        &mut self.request
    }

    #[inline]
    pub(crate) fn is_delivered(&self) -> bool {
        self.message.is_none()
    }

    #[inline(always)]
    fn attempt(&mut self, waker: Option<&Waker>) -> Poll<Result<(), SendError<M>>> {
        let check = |locked: Locked<'a>, sender| yield_if_needed(locked, sender, waker);
        if self.message.is_some()
            && let Some(poll) = self.request.send_fast(&mut self.message, check)
        {
            return poll.map(Ok);
        }
        self.attempt_slow(waker)
    }

    #[inline(never)]
    fn attempt_slow(&mut self, waker: Option<&Waker>) -> Poll<Result<(), SendError<M>>> {
        let result = ready!(match self.ingress {
            _ if self.message.is_none() => Poll::Ready(Ok(())),
            None => self.poll_send(waker),
            Some(ingress) => self.poll_ingress(ingress, waker),
        });
        let give_back =
            |refusal| self.request.refuse(refusal, self.message.take().expect("it was refused"));
        Poll::Ready(result.map_err(give_back))
    }

    #[inline(always)]
    fn poll_send(&mut self, waker: Option<&Waker>) -> Poll<Result<(), SendErrorKind>> {
        let discard = |message: &mut dyn Any| drop(message.downcast_mut().map(Option::<M>::take));
        self.request.poll_send(&mut self.message, discard, waker)
    }

    #[inline(never)]
    fn poll_ingress(
        &mut self,
        ingress: &Ingress<M>,
        waker: Option<&Waker>,
    ) -> Poll<Result<(), SendErrorKind>> {
        if let (Some(admit), Some(message), false) =
            (&ingress.admit, &self.message, self.is_admitted)
        {
            self.request.check(admit, message)?;
            self.is_admitted = true;
        }
        let Some(convert) = &ingress.convert else {
            return self.poll_send(waker);
        };
        let hook = match ready!(self.request.poll_room(Offered::Unconverted, waker))? {
            Accepted::Posted(poll) => return poll.map(Ok),
            Accepted::Permitted(hook) => hook,
        };
        let (message, mut posted) = (self.message.take().expect("it has not been posted"), None);
        convert(message, &mut |converted| {
            let locked = self.request.commit(converted, hook.as_ref());
            posted = locked.map(|locked| self.request.after_post(Some(locked), waker));
        });
        posted.unwrap_or_else(|| self.request.after_post(None, waker)).map(Ok)
    }
}

impl<M: Send + 'static> Future for Sending<'_, M> {
    type Output = Result<(), SendError<M>>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        // One that has delivered must say so, whatever else has happened.
        if self.is_delivered() {
            return Poll::Ready(Ok(()));
        }
        ready!(self.yields.proceed(cx.waker()));
        let poll = self.attempt(Some(cx.waker()));
        self.yields.count(poll)
    }
}

/// The message is never pinned.
impl<M> Unpin for Sending<'_, M> {}

impl<M> fmt::Debug for Sending<'_, M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Sending").field(&self.request.send.options.constraint).finish()
    }
}
