use std::convert::Infallible;
use std::sync::Arc;

use sched_policies::ThreadId;

use super::Section;
use crate::domain::{Shared, current};
use crate::error::{Result, StartError};
use crate::port::WeakPort;
use crate::scheduler::Rejection;
use crate::task::{JoinHandle, RawJoinHandle};
use crate::thread::home::SectionConfig;
use crate::thread::{Context, ThreadBuilder, ThreadHandle, Unstarted};
use crate::time::Tickers;

/// Runs synchronous `code` as a [section](mod@crate::section) on a home of its own, and waits for
/// its result.
///
/// The section has the caller's name, priority, weight and affinity, and the constraint of the
/// message in hand. It has no messages; for those, a pool or a larger stack, see
/// [`spawn_section`](crate::thread::ThreadBuilder::spawn_section). If `code` needs to borrow and
/// waits only in the kernel, use [`blocking`](fn@crate::blocking) instead.
///
/// ```
/// # use std::time::Duration;
/// # fn main() -> cool_jazz::Result<()> {
/// # let runtime = cool_jazz::Runtime::builder().build()?;
/// let answer = runtime.block_on(cool_jazz::section(|s| {
///     s.wait(cool_jazz::time::sleep(Duration::from_millis(1)))?;
///     Ok(42)
/// }))?;
/// assert_eq!(answer, 42);
/// # Ok(())
/// # }
/// ```
///
/// # Errors
/// The error of `code`, a [`JoinError`](crate::JoinError) if it panics, or a [`StartError`].
///
/// # Cancel safety
/// Dropping the future tells the section to stop, and does not wait for it.
#[doc(alias = "coroutine", alias = "fiber")]
pub async fn section<T, F>(code: F) -> Result<T>
where
    T: Send + 'static,
    F: FnOnce(&mut Section<Infallible>) -> Result<T> + Send + 'static,
{
    let shared = current::with_runtime(|here| here.cloned());
    let shared = shared.ok_or_else(|| StartError::invalid("there is no current runtime"))?;
    let (join, _stopper) = start(shared, code)?;
    join.await.map_err(|error| error.into_error())?
}

impl<M: Send + 'static> ThreadBuilder<M> {
    /// Starts a *section*: a thread whose body is synchronous code that waits without returning.
    /// See the [`section`](mod@crate::section) module.
    ///
    /// # Errors
    /// As for [`spawn`](ThreadBuilder::spawn), or if no stack or no home can be had.
    #[doc(alias = "coroutine", alias = "fiber")]
    pub fn spawn_section<T, F>(self, body: F) -> Result<ThreadHandle<M, T>, StartError>
    where
        T: Send + 'static,
        F: FnOnce(&mut Section<M>) -> Result<T> + Send + 'static,
    {
        self.prepare()?.spawn_section(body)
    }
}

impl<M: Send + 'static> Unstarted<M> {
    /// Starts the thread as a section, as [`ThreadBuilder::spawn_section`] does.
    ///
    /// # Errors
    /// If no stack or no home can be had.
    pub fn spawn_section<T, F>(self, body: F) -> Result<ThreadHandle<M, T>, StartError>
    where
        T: Send + 'static,
        F: FnOnce(&mut Section<M>) -> Result<T> + Send + 'static,
    {
        let (body, home) = self.section.build_body(self.context(), body)?;
        Ok(self.start(body, Some(home)))
    }
}

/// The error of `code` travels as a value, so that one which was only told to stop is not reported.
fn start<T: Send + 'static>(
    shared: Arc<Shared>,
    code: impl FnOnce(&mut Section<Infallible>) -> Result<T> + Send + 'static,
) -> Result<(JoinHandle<Result<T>>, StopOnDrop), StartError> {
    let name = "section".into();
    let created = shared.lock().create_section(shared.current_thread(), &name);
    let (thread, name) = created.map_err(Rejection::into_error)?;
    let raw = RawJoinHandle::new(shared.clone(), thread);
    let stopper = StopOnDrop(shared.clone(), thread);
    let section = SectionConfig { name, stack_size: None, home: None };
    let cx = Context::new(shared.clone(), thread, WeakPort::dangling());
    let tickers = Tickers::current().unwrap_or_default();
    let span = shared.tracer.follows_spans().then(tracing::Span::current);
    let (body, home) = section.build_body(cx, move |s| {
        // Its home is its own, so the span can stay entered while it waits.
        let _entered = span.map(tracing::Span::entered);
        Ok(tickers.collect(|| code(s)).inspect_err(|error| s.cx.record_failure(error)))
    })?;
    shared.lock().start(thread, body, Some(home));
    Ok((JoinHandle::new(raw), stopper))
}

struct StopOnDrop(Arc<Shared>, ThreadId);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.lock().terminate(self.1);
    }
}
