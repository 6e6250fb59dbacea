use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use super::inner::PortInner;
use crate::coop::Yields;
use crate::domain::Shared;
use crate::scheduler::{CloseWaiter, InputId};

/// A wait for a port to close; see [`Port::closed`](crate::Port::closed).
///
/// # Cancel safety
/// Dropping it loses nothing.
#[must_use = "it waits only if it is awaited"]
pub struct Closing<'a> {
    shared: &'a Shared,
    input: InputId,
    closing: Option<CloseWaiter>,
    yields: Yields,
}

impl<'a> Closing<'a> {
    pub(super) fn new<M>(inner: &'a PortInner<M>) -> Closing<'a> {
        Closing {
            shared: &inner.shared,
            input: inner.input,
            closing: None,
            yields: Yields::default(),
        }
    }
}

impl Future for Closing<'_> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        ready!(self.yields.proceed(cx.waker()));
        let (way, wake) =
            ((self.input, self.shared.current_thread()), self.shared.wake_for(cx.waker()));
        self.closing = self.shared.lock().poll_closed(way, self.closing, wake);
        let poll = if self.closing.is_some() { Poll::Pending } else { Poll::Ready(()) };
        self.yields.count(poll)
    }
}

impl Drop for Closing<'_> {
    fn drop(&mut self) {
        self.closing.inspect(|&closing| self.shared.lock().cancel_close_wait(self.input, closing));
    }
}

impl fmt::Debug for Closing<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Closing").field(&self.input).finish()
    }
}
