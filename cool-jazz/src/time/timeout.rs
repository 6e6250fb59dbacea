use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project::pin_project;

use super::io_waits::IoWaits;
use super::sleep::note_expiry;
use super::{Sleep, When, sleep};
use crate::coop::{self, BudgetKind, Yields};
use crate::domain::current;

/// Waits for `future`, but no longer than until `end`.
///
/// A future that is ready wins even if the time is up, as does data that has come by then. A timeout
/// that is noticed late gives it a quarter of a second, or a million awaits, to take what has piled up.
/// One that never has to wait is stopped at an await. Around a send the result is exact: after
/// [`Elapsed`] the message has not been delivered.
///
/// # Panics
/// As [`sleep()`] does.
pub fn timeout<F: IntoFuture>(end: impl Into<When>, future: F) -> Timeout<F::IntoFuture> {
    let (future, io_waits) = (Some(future.into_future()), IoWaits::default());
    Timeout { future, sleep: sleep(end), io_waits, yields: Yields::default(), is_waiting: false }
}

/// The future of [`timeout`].
#[pin_project]
#[derive(Debug)]
#[must_use = "a timeout does nothing unless it is awaited"]
pub struct Timeout<F> {
    /// It is dropped as the time runs out, so that it waits in no queue.
    #[pin]
    future: Option<F>,
    sleep: Sleep,
    yields: Yields,
    /// Its last poll ended because it had to wait, and not because its budget was spent.
    is_waiting: bool,
    io_waits: IoWaits,
}

impl<F: Future> Timeout<F> {
    fn poll_both(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<F::Output, Elapsed>> {
        let mut this = self.project();
        let Some(mut future) = this.future.as_mut().as_pin_mut() else {
            return Poll::Ready(Err(Elapsed(())));
        };
        let waker = cx.waker();
        let budget = match this.sleep.end() {
            (_, true) if *this.is_waiting => BudgetKind::CatchUp,
            (Some(real_end), false) => BudgetKind::Until(real_end),
            _ => BudgetKind::Usual,
        };
        let mut poll = || future.as_mut().poll(&mut Context::from_waker(waker));
        let (first, has_yielded) = coop::within(budget, || this.io_waits.collect(waker, &mut poll));
        if let Poll::Ready(output) = first {
            return Poll::Ready(Ok(output));
        }
        *this.is_waiting = !has_yielded;
        ready!(this.sleep.poll_end(waker));
        // The future may be pending only because a send has delivered and then yielded, or because no
        // poller has seen its data. One more poll, in which no new send starts, lets it find that out.
        if !has_yielded {
            this.io_waits.wake();
            if let (Poll::Ready(output), _) = coop::within(budget, || current::expiring(poll)) {
                return Poll::Ready(Ok(output));
            }
        }
        this.future.set(None);
        note_expiry();
        Poll::Ready(Err(Elapsed(())))
    }
}

impl<F: Future> Future for Timeout<F> {
    type Output = Result<F::Output, Elapsed>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        ready!(self.as_mut().project().yields.proceed(cx.waker()));
        let poll = self.as_mut().poll_both(cx);
        self.project().yields.count(poll)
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
