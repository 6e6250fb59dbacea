//! A tokio runtime that runs as one of our tasks.

use std::cell::Cell;
use std::future::{pending, poll_fn, ready};
use std::ops::Deref;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use cool_jazz::task::TaskBuilder;
use cool_jazz::{Blocking, Handle, Result, StartError, blocking, section};
use tokio::runtime::{self, Runtime};
use tokio::sync::{Notify, oneshot};

thread_local! {
    /// It is there while the guest on this kernel thread waits for events.
    static PARKED: Cell<Option<Blocking>> = const { Cell::new(None) };
}

/// A tokio runtime under the policy. It is one task, which is preempted like any other and has no processor while it is idle.
///
/// It dereferences to tokio's [`Handle`](runtime::Handle), which has `spawn`, `enter` and `block_on`. As in tokio, the future of
/// `block_on` runs on the calling kernel thread. All that is spawned runs in the guest, one task at a time and at one urgency.
///
/// Its tasks are dropped when this is, or when our runtime ends.
///
/// ```
/// # fn main() -> cool_jazz::Result<()> {
/// let runtime = cool_jazz::Runtime::builder().build()?;
/// let guest = cool_jazz_tokio::Guest::start_as(runtime.task("uploads").priority(-1))?;
/// let priority = guest.spawn(async { cool_jazz::task::constraint().priority() });
/// assert_eq!(guest.block_on(priority)?, Some(-1));
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
#[must_use = "it ends when this is dropped"]
pub struct Guest {
    tokio: runtime::Handle,
    _stop: StopOnDrop,
}

impl Guest {
    /// Starts one on `runtime`, as a task named `tokio` with priority 0.
    ///
    /// # Errors
    /// As for [`start_as`](Guest::start_as).
    pub fn start(runtime: &Handle) -> Result<Guest> {
        Guest::start_as(runtime.task("tokio"))
    }

    /// Starts one as `task`, which sets its name, urgency and affinity. In a simulation that task panics,
    /// because tokio waits in real time.
    ///
    /// # Errors
    /// If tokio cannot be started, or the task is refused.
    pub fn start_as(task: TaskBuilder) -> Result<Guest> {
        let tokio = runtime::Builder::new_current_thread()
            .enable_all()
            .on_thread_park(|| PARKED.set(Some(Blocking::begin())))
            .on_thread_unpark(|| PARKED.set(None))
            .build()?;
        let (handle, stop) = (tokio.handle().clone(), Arc::new(Notify::new()));
        task.spawn(host(Unstarted(Some(tokio)), stop.clone()))?;
        Ok(Guest { tokio: handle, _stop: StopOnDrop(stop) })
    }
}

impl Deref for Guest {
    type Target = runtime::Handle;

    fn deref(&self) -> &runtime::Handle {
        &self.tokio
    }
}

#[derive(Debug)]
struct StopOnDrop(Arc<Notify>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.notify_one();
    }
}

/// It may be dropped inside another tokio runtime, where waiting for its threads would panic.
struct Unstarted(Option<Runtime>);

impl Drop for Unstarted {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

/// All of tokio runs in one step of this, which our runtime cannot end. So a section waits beside it, to be told to stop.
async fn host(mut unstarted: Unstarted, stop: Arc<Notify>) {
    // A blocking wait panics in a simulation, where tokio would hang.
    let _ = section::wait(ready(()));
    let (began, has_begun) = oneshot::channel();
    let on_stop = StopOnDrop(stop.clone());
    let mut keeper = pin!(section(move |s| {
        let (_stop, _) = (on_stop, began.send(()));
        let _ = s.wait(pending::<()>());
        Ok(())
    }));
    if let Poll::Ready(Err(error)) = poll_fn(|cx| Poll::Ready(keeper.as_mut().poll(cx))).await {
        let is_too_late = error.downcast_ref().is_some_and(StartError::is_closed);
        assert!(is_too_late, "cannot host tokio: {error}");
    }
    if has_begun.await.is_ok()
        && let Some(tokio) = unstarted.0.take()
    {
        tokio.block_on(stop.notified());
        // This waits for whatever `spawn_blocking` has begun.
        blocking(|| drop(tokio));
    }
}
