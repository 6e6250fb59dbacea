//! Lets a future find a tokio runtime from another kernel thread.

use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::runtime::Handle;

/// A future that is polled and dropped inside the tokio runtime where this was made, if there is one.
pub(crate) struct InTokio<F> {
    /// `None` only while this is being dropped.
    future: Option<Pin<Box<F>>>,
    tokio: Option<Handle>,
}

impl<F> InTokio<F> {
    pub(crate) fn new(future: F) -> InTokio<F> {
        InTokio { future: Some(Box::pin(future)), tokio: Handle::try_current().ok() }
    }
}

impl<F: Future> Future for InTokio<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let InTokio { future, tokio } = self.get_mut();
        let _entered = tokio.as_ref().map(Handle::enter);
        future.as_mut().expect("it has not been dropped").as_mut().poll(cx)
    }
}

impl<F> Drop for InTokio<F> {
    fn drop(&mut self) {
        // A pooled connection, for one, spawns a task to go back to its pool.
        let _entered = self.tokio.as_ref().map(Handle::enter);
        self.future = None;
    }
}
