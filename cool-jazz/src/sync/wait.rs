use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project::pin_project;

use crate::blocking::{Stopped, wait_for};
use crate::coop::Yields;
use crate::time::{self, Timeout, When};

/// A wait for a lock or a signal.
///
/// # Cancel safety
/// Dropping it loses only its place. Whatever it had been granted goes to the next waiter.
#[pin_project]
#[must_use = "nothing is waited for without `.await` or `blocking`"]
pub struct Wait<F>(#[pin] F, Yields);

impl<F: Future> Wait<F> {
    #[inline]
    pub(super) fn new(future: F) -> Wait<F> {
        Wait(future, Yields::default())
    }

    /// Gives up at `end`, as [`time::timeout`] does. With `blocking` there are then two results:
    /// the outer one fails in a section that must stop, and the inner one when the time is up.
    ///
    /// # Panics
    /// As [`time::sleep`] does.
    pub fn timeout(self, end: impl Into<When>) -> Wait<Timeout<F>> {
        Wait::new(time::timeout(end, self.0))
    }

    /// Waits from [synchronous code](fn@crate::blocking#blocking-forms).
    ///
    /// # Errors
    /// Only in a section that has been told to stop.
    ///
    /// # Panics
    /// Inside a simulation, except in a section.
    #[track_caller]
    pub fn blocking(self) -> Result<F::Output, Stopped> {
        wait_for(self.0)
    }
}

impl<F: Future> Future for Wait<F> {
    type Output = F::Output;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        ready!(this.1.proceed(cx.waker()));
        this.1.count(this.0.poll(cx))
    }
}

impl<F> fmt::Debug for Wait<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Wait")
    }
}
