use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::future::BoxFuture;
use futures::{FutureExt, Sink};

use super::error::{SendError, SendErrorKind};
use super::{Port, Sending};
use crate::coop::Yields;

/// A [`Port`] as a [`Sink`]; see [`Port::into_sink`].
///
/// It holds one message while the mailbox is full, which goes in without room if the sink is dropped.
/// Closing it drops its port, and leaves the clones of that open. A message that is refused comes
/// back in the error of a later call.
pub struct PortSink<M> {
    /// `None` once it has been closed.
    port: Option<Port<M>>,
    waiting: Option<BoxFuture<'static, Result<(), SendError<M>>>>,
    yields: Yields,
}

// Were a port itself a sink, importing `SinkExt` would change what `send` means on a `&mut Port`.
impl<M: Send + 'static> Port<M> {
    /// Makes it a [`Sink`], whose messages inherit as those of a plain [`send`](Port::send) do.
    ///
    /// ```
    /// use cool_jazz::{Flow, Runtime};
    /// use futures::{StreamExt, stream};
    ///
    /// # fn main() -> cool_jazz::Result<()> {
    /// # let runtime = Runtime::builder().build()?;
    /// let sum = runtime.thread("sum").spawn_fn(0, async |sum, number: u32, _| {
    ///     *sum += number;
    ///     Ok(Flow::Continue)
    /// })?;
    /// runtime.block_on(stream::iter(1..=100).map(Ok).forward(sum.port().into_sink()))?;
    /// assert_eq!(sum.join().blocking()?, 5050);
    /// # Ok(())
    /// # }
    /// ```
    pub fn into_sink(self) -> PortSink<M> {
        PortSink { port: Some(self), waiting: None, yields: Yields::default() }
    }
}

impl<M: Send + 'static> Sink<M> for PortSink<M> {
    type Error = SendError<M>;

    fn poll_ready(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), SendError<M>>> {
        ready!(self.yields.proceed(cx.waker()));
        let poll = self.as_mut().poll_flush(cx);
        self.yields.count(poll)
    }

    fn start_send(mut self: Pin<&mut Self>, message: M) -> Result<(), SendError<M>> {
        assert!(self.waiting.is_none(), "`start_send` comes after `poll_ready` has succeeded");
        let Some(port) = &self.port else {
            return Err(SendError::new(SendErrorKind::Closed, message));
        };
        match port.send(message).try_now() {
            Err(error) if error.is_full() => {
                let (port, message) = (port.clone(), error.into_message());
                self.waiting =
                    Some(async move { ForcedOnDrop(port.send(message).admitted()).await }.boxed());
                Ok(())
            }
            sent => sent,
        }
    }

    fn poll_flush(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), SendError<M>>> {
        let Some(waiting) = &mut self.waiting else { return Poll::Ready(Ok(())) };
        let sent = ready!(waiting.poll_unpin(cx));
        self.waiting = None;
        Poll::Ready(sent)
    }

    fn poll_close(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), SendError<M>>> {
        self.port = None;
        self.poll_flush(cx)
    }
}

impl<M> Drop for PortSink<M> {
    fn drop(&mut self) {
        // A send that was never polled would not know that it holds a message.
        self.waiting.take().and_then(FutureExt::now_or_never);
    }
}

/// A send that delivers without room if it is given up.
struct ForcedOnDrop<'a, M: Send + 'static>(Sending<'a, M>);

impl<M: Send + 'static> Future for ForcedOnDrop<'_, M> {
    type Output = Result<(), SendError<M>>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.poll_unpin(cx)
    }
}

impl<M: Send + 'static> Drop for ForcedOnDrop<'_, M> {
    fn drop(&mut self) {
        self.0.force();
    }
}

impl<M> fmt::Debug for PortSink<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PortSink").field(&self.port).finish()
    }
}
