//! One value, sent once.
//!
//! The receiver lends to nobody, as it is not known who has the sender. Where that matters, use
//! [`Port::call`](crate::Port::call).

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::FutureExt;
use futures::channel::oneshot;

use super::{Closed, Wait};
use crate::coop::Yields;

/// Makes the two ends.
pub fn channel<T>() -> (Sender<T>, Receiver<T>) {
    let (sender, receiver) = oneshot::channel();
    (Sender(sender), Receiver(receiver, Yields::default()))
}

/// The sending end of a [`channel`].
pub struct Sender<T>(oneshot::Sender<T>);

/// The receiving end of a [`channel`], which is a future for the value.
#[must_use = "nothing is received without `.await` or `receive`"]
pub struct Receiver<T>(oneshot::Receiver<T>, Yields);

impl<T> Sender<T> {
    /// Sends the value. It never waits.
    ///
    /// # Errors
    /// Gives the value back if the receiver has been dropped.
    pub fn send(self, value: T) -> Result<(), T> {
        self.0.send(value)
    }
}

impl<T> Receiver<T> {
    /// Waits for the value, in a form that can block or time out, and be tried again.
    pub fn receive(&mut self) -> Wait<impl Future<Output = Result<T, Closed>>> {
        Wait::new(self)
    }
}

impl<T> Future for Receiver<T> {
    type Output = Result<T, Closed>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        ready!(self.1.proceed(cx.waker()));
        let poll = self.0.poll_unpin(cx);
        self.1.count(poll).map_err(|_| Closed(()))
    }
}

impl<T> fmt::Debug for Sender<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Sender")
    }
}

impl<T> fmt::Debug for Receiver<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Receiver")
    }
}
