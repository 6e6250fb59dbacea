//! Tasks: plain futures, scheduled like any thread.

pub(crate) mod body;
mod builder;
pub(crate) mod control;
mod join;
mod options;
mod scope;

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use sched_policies::Profile;

pub use self::builder::TaskBuilder;
pub(crate) use self::join::RawJoinHandle;
pub use self::join::{JoinError, JoinHandle};
pub(crate) use self::options::SpawnOptions;
pub use self::scope::{Scope, scope};
use crate::domain::{Shared, current};
use crate::error::StartError;
use crate::scheduler::ThreadAttrs;

/// Starts `future` as a task on the current runtime. It inherits no constraint; to give it one,
/// use [`Handle::task`](crate::Handle::task).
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
        body::of_task(future),
    )
    .map(JoinHandle::new)
}
