use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project::pin_project;

use super::{Sleep, Time, When, sleep};
use crate::coop;
use crate::shared::current;
use crate::task::join_polls;

/// Waits for `future`, but no longer than until `end`.
///
/// A future that is ready wins even if the time is up. Around a send the result is exact: after
/// [`Elapsed`] the message has not been delivered.
///
/// # Panics
/// As [`sleep()`] does.
pub fn timeout<F: IntoFuture>(end: impl Into<When>, future: F) -> Timeout<F::IntoFuture> {
    Timeout { future: Some(future.into_future()), sleep: sleep(end), has_joined: false }
}

/// The future of [`timeout`].
#[pin_project]
#[derive(Debug)]
#[must_use = "a timeout does nothing unless it is awaited"]
pub struct Timeout<F> {
    /// It is dropped as the time runs out, so that it waits in no line.
    #[pin]
    future: Option<F>,
    sleep: Sleep,
    /// The future has polled a join handle, which may outlive it.
    has_joined: bool,
}

impl<F: Future> Timeout<F> {
    fn poll_both(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<F::Output, Elapsed>> {
        let mut this = self.project();
        let Some(mut future) = this.future.as_mut().as_pin_mut() else {
            return Poll::Ready(Err(Elapsed(())));
        };
        let limit = this.sleep.real_end().unwrap_or(Time::NEVER);
        let joins = join_polls();
        let (poll, has_yielded) = coop::within(limit, || future.as_mut().poll(cx));
        if let Poll::Ready(output) = poll {
            return Poll::Ready(Ok(output));
        }
        *this.has_joined |= join_polls() != joins;
        ready!(this.sleep.poll_end(cx));
        // The future may be pending only because a send has delivered and then given way. One more
        // poll, in which no new send starts, lets it find that out.
        let last_poll = || coop::within(Time::NEVER, || current::expiring(|| future.poll(cx))).0;
        if let Some(Poll::Ready(output)) = (!has_yielded).then(last_poll) {
            return Poll::Ready(Ok(output));
        }
        this.future.set(None);
        if *this.has_joined {
            current::with_thread(|shared, thread| shared.lock().recall_joins(thread));
        }
        Poll::Ready(Err(Elapsed(())))
    }
}

impl<F: Future> Future for Timeout<F> {
    type Output = Result<F::Output, Elapsed>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        coop::poll(cx.waker(), || self.poll_both(cx))
    }
}

/// The time of a [`timeout`] ran out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Elapsed(());

impl fmt::Display for Elapsed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the time ran out")
    }
}

impl std::error::Error for Elapsed {}
