//! Tasks: plain futures, scheduled like any thread.

pub(crate) mod body;
mod builder;
pub(crate) mod control;
mod join;
mod options;
mod scope;
mod set;

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use sched_policies::{Constraint, Profile};

pub use self::builder::TaskBuilder;
pub(crate) use self::join::RawJoinHandle;
pub use self::join::{JoinError, JoinHandle};
pub(crate) use self::options::SpawnOptions;
pub use self::scope::{Scope, scope};
pub use self::set::JoinSet;
use crate::domain::{Shared, current};
use crate::error::StartError;
use crate::scheduler::ThreadAttrs;

/// Starts `future` as a task on the current runtime. It inherits no constraint; to give it one, or
/// the [caller's](TaskBuilder::inherit), use [`Handle::task`](crate::Handle::task).
///
/// # Errors
/// Outside a runtime, if the policy refuses the task, or if the runtime has shut down.
pub fn spawn<F>(future: F) -> Result<JoinHandle<F::Output>, StartError>
where
    F: Future<Output: Send + 'static> + Send + 'static,
{
    current::with_runtime(|here| match here {
        Some(shared) => spawn_plain(shared, future),
        None => Err(StartError::invalid("there is no current runtime: use `Handle::spawn`")),
    })
}

/// The constraint that the caller runs under: that of the message in hand, of its task, or of the innermost
/// [`scope`]. Outside a thread it is empty.
pub fn constraint() -> Constraint {
    let current = current::with_thread(|it, thread| it.lock().current_constraint(thread).cloned());
    current.flatten().unwrap_or(Constraint::NONE)
}

/// Lets the threads that are at least as urgent as this one run first.
pub async fn yield_now() {
    let mut has_yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

#[inline]
pub(crate) fn spawn_plain<F>(
    shared: &Arc<Shared>,
    future: F,
) -> Result<JoinHandle<F::Output>, StartError>
where
    F: Future<Output: Send + 'static> + Send + 'static,
{
    builder::start(
        shared,
        None,
        (Profile::DEFAULT, ThreadAttrs::DEFAULT),
        None,
        body::of_task(shared, future),
    )
    .map(JoinHandle::new)
}
