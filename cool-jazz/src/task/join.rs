use std::any::Any;
use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use parking_lot::Mutex;
use sched_policies::ThreadId;

use super::control::Control;
use crate::blocking::{Stopped, wait_for};
use crate::coop::Yields;
use crate::domain::{Shared, current};
use crate::error::{Error, describe, panic_text};
use crate::exit_state::{Cause, ExitState};
use crate::scheduler::Joined;

/// A future for the end of a task or a thread: its output or its state, or why it has none.
///
/// It does not keep a thread alive. Dropping it detaches the thread, whose error or panic, unless
/// it is watched, is then reported through `tracing`, or on standard error if no subscriber
/// listens. The thread runs at least as urgently as one that waits for it.
///
/// # Cancel safety
/// Waiting on a `&mut JoinHandle` can be given up and begun again. The lending ends with the wait.
pub struct JoinHandle<T> {
    raw: RawJoinHandle,
    yields: Yields,
    lends: bool,
    output: PhantomData<fn() -> T>,
}

impl<T: 'static> JoinHandle<T> {
    pub(crate) fn new(raw: RawJoinHandle) -> JoinHandle<T> {
        JoinHandle { raw, yields: Yields::default(), lends: true, output: PhantomData }
    }

    /// Makes a wait on this handle leave the thread at its own urgency, as when an urgent connection waits for a
    /// lax request. A deadlock through such a wait is not reported.
    pub fn lend_nothing(mut self) -> JoinHandle<T> {
        self.lends = false;
        self
    }

    /// Whether the thread has ended, so that joining would not wait.
    pub fn is_finished(&self) -> bool {
        self.raw.is_consumed || self.raw.shared.lock().has_ended(self.raw.thread)
    }

    /// A handle for terminating, suspending, changing and watching the thread. Once this one has given
    /// its result, that stands for a thread that has finished.
    pub fn control(&self) -> Control {
        let RawJoinHandle { shared, thread, is_consumed } = &self.raw;
        match is_consumed {
            true => Control::with_exit_state(
                shared,
                *thread,
                Arc::new(ExitState::new(None, true, false)),
            ),
            false => Control::of(shared, *thread),
        }
    }

    #[cfg(test)]
    pub(crate) fn has_yielded(&self) -> bool {
        self.yields.0 > 0
    }

    /// Joins from [synchronous code](fn@crate::blocking#blocking-forms).
    ///
    /// # Errors
    /// If the thread failed, panicked or was cancelled.
    ///
    /// # Panics
    /// Inside a simulation, except in a section.
    #[track_caller]
    pub fn blocking(self) -> Result<T, JoinError> {
        wait_for(self).unwrap_or_else(|_| Err(JoinError(Box::new((None, Failure::Cancelled)))))
    }
}

impl<T: 'static> Future for JoinHandle<T> {
    type Output = Result<T, JoinError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        ready!(self.yields.proceed(cx.waker()));
        let lends = self.lends;
        let poll = self.raw.poll(cx.waker(), lends);
        let Joined { body, name } = ready!(self.yields.count(poll));
        let mut outcome: Option<Result<T, Failure>> = None;
        if let Some(mut body) = body {
            body.as_mut().take_outcome(&mut outcome);
        }
        let outcome = outcome.unwrap_or(Err(Failure::Cancelled));
        Poll::Ready(outcome.map_err(|failure| JoinError(Box::new((name, failure)))))
    }
}

impl<T> fmt::Debug for JoinHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("JoinHandle").field(&self.raw.thread).finish()
    }
}

/// The right to join a thread. It keeps the thread's id from being used again.
pub(crate) struct RawJoinHandle {
    pub(crate) shared: Arc<Shared>,
    pub(crate) thread: ThreadId,
    is_consumed: bool,
}

impl RawJoinHandle {
    pub(crate) fn new(shared: Arc<Shared>, thread: ThreadId) -> RawJoinHandle {
        RawJoinHandle { shared, thread, is_consumed: false }
    }

    fn poll(&mut self, waker: &Waker, lends: bool) -> Poll<Joined> {
        assert!(!self.is_consumed, "a join handle was polled after it had given its result");
        let wake = self.shared.wake_for(waker);
        // With a waker that wakes nobody, as in `now_or_never`, nobody waits.
        let joiner = self.shared.current_thread().filter(|_| lends && !waker.data().is_null());
        let joined = self.shared.locking(|it| it.poll_join(self.thread, joiner, wake));
        self.is_consumed = joined.is_ready();
        joined
    }
}

impl Drop for RawJoinHandle {
    #[inline]
    fn drop(&mut self) {
        if !self.is_consumed {
            self.shared.lock().detach(self.thread);
        }
    }
}

/// Why a thread or a task has no result.
pub struct JoinError(Box<(Option<Arc<str>>, Failure)>);

pub(super) enum Failure {
    Error(Error),
    /// The lock only makes the payload `Sync`.
    Panic(Box<Mutex<Box<dyn Any + Send>>>),
    Cancelled,
}

impl JoinError {
    /// The name of the thread, if it has one.
    pub fn name(&self) -> Option<&str> {
        self.0.0.as_deref()
    }

    /// The error that its handler or a hook returned, if that is what ended it.
    pub fn error(&self) -> Option<&(dyn std::error::Error + Send + Sync + 'static)> {
        match &self.0.1 {
            Failure::Error(error) => Some(&**error),
            _ => None,
        }
    }

    /// Whether another thread made it fail; see
    /// [`Exit::is_consequence`](crate::thread::Exit::is_consequence).
    pub fn is_consequence(&self) -> bool {
        matches!(self.0.1.cause(), Cause::Consequence(..))
    }

    /// Whether it panicked.
    pub fn is_panic(&self) -> bool {
        matches!(self.0.1, Failure::Panic(_))
    }

    /// Whether it was [terminated](Control::terminate), or the runtime shut down before it ended.
    pub fn is_cancelled(&self) -> bool {
        matches!(self.0.1, Failure::Cancelled)
    }

    /// The error that its handler or a hook returned, or else this error itself.
    pub fn into_error(self) -> Error {
        match *self.0 {
            (_, Failure::Error(error)) => error,
            other => Box::new(JoinError(Box::new(other))),
        }
    }

    /// The payload of its panic, for [`resume_unwind`](std::panic::resume_unwind).
    ///
    /// # Errors
    /// Gives itself back if there was no panic.
    pub fn into_panic(self) -> Result<Box<dyn Any + Send>, JoinError> {
        match *self.0 {
            (_, Failure::Panic(payload)) => Ok(payload.into_inner()),
            other => Err(JoinError(Box::new(other))),
        }
    }
}

impl Failure {
    /// A section that passes on the error with which it was told to stop has only been cancelled.
    #[cold]
    pub(super) fn error(error: Error) -> Failure {
        let is_told = current::with_thread(|it, id| it.lock().is_told_to_stop(id)) == Some(true);
        let is_stop = |error: &(dyn std::error::Error + 'static)| error.is::<Stopped>();
        let inner = error.downcast_ref::<std::io::Error>().and_then(std::io::Error::get_ref);
        match is_told && (is_stop(&*error) || inner.is_some_and(|inner| is_stop(inner))) {
            true => Failure::Cancelled,
            false => Failure::Error(error),
        }
    }

    pub(super) fn cause(&self) -> Cause {
        match self {
            Failure::Error(error) => Cause::of(&**error),
            Failure::Panic(payload) => Cause::Panic(panic_text(&**payload.lock()).into()),
            Failure::Cancelled => Cause::Cancelled,
        }
    }

    pub(super) fn panic(payload: Box<dyn Any + Send>) -> Failure {
        Failure::Panic(Box::new(Mutex::new(payload)))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.cause().fmt(f)
    }
}

impl fmt::Display for JoinError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", describe(self.name()), self.0.1)
    }
}

impl fmt::Debug for JoinError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "JoinError({self})")
    }
}

impl std::error::Error for JoinError {}
