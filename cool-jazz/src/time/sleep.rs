use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use super::fallback::FallbackTimer;
use super::{Time, When};
use crate::coop::Yields;
use crate::domain::{Shared, current};
use crate::scheduler::WaitId;
use crate::{blocking, platform};

/// Waits until `end`: a [`Time`], or a [`Duration`](std::time::Duration) from now.
///
/// The thread keeps its urgency, and does not handle other messages meanwhile. A sleep made
/// outside a runtime counts from when it is first polled.
///
/// # Panics
/// If it is polled outside both a runtime and the [blocking forms](fn@crate::blocking#blocking-forms),
/// or after its runtime has been dropped.
pub fn sleep(end: impl Into<When>) -> Sleep {
    let mut sleep = Sleep {
        end: end.into(),
        bound: None,
        wait: None,
        fallback: None,
        has_checked_yield: false,
        yields: Yields::default(),
    };
    sleep.bind();
    sleep
}

/// The future of [`sleep`].
#[must_use = "a sleep does nothing unless it is awaited"]
pub struct Sleep {
    end: When,
    bound: Option<(Arc<Shared>, Time)>,
    wait: Option<WaitId>,
    fallback: Option<Box<FallbackTimer>>,
    has_checked_yield: bool,
    /// A timer must not be late by more than one budget.
    yields: Yields<1>,
}

impl Sleep {
    /// Fixes the runtime and the end, if that is possible and yet to do.
    fn bind(&mut self) {
        if self.bound.is_none() {
            let bind = |shared: &Arc<Shared>| (shared.clone(), self.end.on(shared));
            self.bound = current::with_runtime(|here| here.map(bind));
        }
    }

    /// Its end, if that is on the system's clock, and whether it has come.
    pub(super) fn end(&mut self) -> (Option<Time>, bool) {
        self.bind();
        if let Some((shared, end)) = &self.bound {
            return ((!shared.is_simulated()).then_some(*end), shared.now() >= *end);
        }
        let end = self.end.by(platform::now);
        self.end = end.into();
        (Some(end), platform::now() >= end)
    }

    /// Polls without ever yielding.
    pub(super) fn poll_end(&mut self, waker: &Waker) -> Poll<()> {
        self.bind();
        let Some((shared, end)) = &self.bound else {
            let end = self.end.by(platform::now);
            self.end = end.into();
            assert!(
                blocking::is_sleeping(),
                "a cool-jazz timer was polled outside a cool-jazz runtime"
            );
            return self.poll_without_runtime(end, waker);
        };
        if shared.now() >= *end {
            self.wait.take().into_iter().for_each(|wait| shared.lock().end_wait(wait));
            return Poll::Ready(());
        }
        let (wake, sleeper) = (shared.wake_for(waker), shared.current_thread());
        let mut locked = shared.lock();
        self.wait = Some(locked.sleep(*end, self.wait, wake, sleeper));
        let is_shut_down = locked.is_shut_down();
        drop(locked);
        if !is_shut_down {
            return Poll::Pending;
        }
        assert!(
            sleeper.is_some(),
            "a cool-jazz timer was polled after its runtime had been dropped"
        );
        // An await is about to be cancelled, but the shutdown waits for a step that blocks on this.
        match shared.is_simulated() || shared.thread_of(waker).is_some() {
            true => Poll::Pending,
            false => self.poll_without_runtime(*end, waker),
        }
    }

    #[cold]
    fn poll_without_runtime(&mut self, end: Time, waker: &Waker) -> Poll<()> {
        if platform::now() >= end {
            self.fallback = None;
            return Poll::Ready(());
        }
        let is_handled = blocking::wake_at(end, waker);
        self.fallback = (!is_handled).then(|| Box::new(FallbackTimer::set(end, waker)));
        Poll::Pending
    }
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        ready!(self.yields.proceed(cx.waker()));
        let is_first = !std::mem::replace(&mut self.has_checked_yield, true);
        let (had_waited, poll) = (self.wait.is_some(), self.poll_end(cx.waker()));
        ready!(self.yields.count(poll));
        if had_waited {
            note_expiry();
        }
        // A loop of sleeps that are already over must not shut out more urgent work.
        match &self.bound {
            Some((shared, _)) if is_first && shared.lock().yield_if_outranked(cx.waker()) => {
                Poll::Pending
            }
            _ => Poll::Ready(()),
        }
    }
}

/// A timer has ended, for which the caller may give up other waits.
pub(super) fn note_expiry() {
    current::with_thread(|shared, thread| shared.lock().repoll_joins(thread));
}

impl Drop for Sleep {
    fn drop(&mut self) {
        if let (Some((shared, _)), Some(wait)) = (&self.bound, self.wait) {
            shared.lock().end_wait(wait);
        }
    }
}

impl fmt::Debug for Sleep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sleep").field("end", &self.end).finish_non_exhaustive()
    }
}
