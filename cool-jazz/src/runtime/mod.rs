//! Runtimes, real and simulated.

mod builder;
mod config;
mod drain;
mod error;
mod handle;
mod io_hooks;
mod simulation;
mod spawn;
mod status;

use std::ops::Deref;
use std::sync::Arc;

use sched_policies::{ThreadId, Time};

pub use self::builder::Builder;
pub use self::config::Config;
pub use self::error::ShutdownError;
pub use self::simulation::{Simulation, SimulationError};
pub use self::status::{Grant, Status};
use crate::blocking::{self, blocking};
pub use crate::domain::Handle;
use crate::domain::current;
use crate::report;
use crate::time::When;
use crate::trace::Recording;
use crate::workers::lifecycle;

/// Processors that run threads in real time, under one policy.
///
/// Threads and tasks are started through the [`Handle`] that it dereferences to.
///
/// Dropping it does not drain, as [`shutdown`](Runtime::shutdown) does. It waits for each handler to
/// get to its next await, protected or not, and aborts it there. If that takes over a second, it
/// reports which it waits for.
#[derive(Debug)]
pub struct Runtime {
    handle: Handle,
    locked_memory: Grant,
    is_shut_down: bool,
    /// It is dropped after the shutdown, and so holds that too.
    recording: Option<Recording>,
}

impl Runtime {
    /// Begins to configure a runtime or a [`Simulation`].
    pub fn builder() -> Builder {
        Builder::new()
    }

    /// Waits for `future` on the calling kernel thread, with this runtime as the current one.
    ///
    /// The future need not be `Send`. It takes no processor and the policy does not see it, so
    /// spawn whatever has a deadline.
    ///
    /// # Panics
    /// Inside a handler, a task or a simulation, unless it is within [`blocking`](fn@crate::blocking).
    #[track_caller]
    pub fn block_on<F: Future>(&self, future: F) -> F::Output {
        if !blocking::is_declared() {
            blocking::assert_not_simulating();
            assert!(
                current::thread().is_none(),
                "cannot block inside a handler or a task: use `.await`, or put this in `blocking`"
            );
        }
        current::enter(&self.handle.shared, || blocking::sleep_on(future))
    }

    /// A handle to keep. It does not keep the runtime running.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// What the system has granted this runtime, and how its kernel threads are faring.
    pub fn status(&self) -> Status {
        Status::of(
            self.handle.shared.real_driver().expect("a runtime is real"),
            self.locked_memory.clone(),
        )
    }

    /// Drains every mailbox, terminates what is left, and returns by `limit`.
    ///
    /// 1. Tickers stop, and suspended threads go on.
    /// 2. Once no message is under way, or after a quarter of the time, mailboxes are closed one by
    ///    one. The newest goes first, so a pipeline drains from its source, stop hooks included.
    ///    Those not reached after about half of the time are closed together. A message whose
    ///    [release](crate::port::Sending::release) is too late for step 3 is dropped and counted.
    /// 3. Once those threads have ended, or a tenth of the time before `limit` (at most 100 ms),
    ///    tasks and all that remain are [terminated](crate::thread::Control::terminate).
    ///
    /// Afterwards sends and spawns fail, and wakers do nothing.
    ///
    /// # Errors
    /// If anything but a task was cut short: a message was dropped that was saved or released too
    /// late, a thread failed for a send that was refused, a thread had to be terminated, or time
    /// ran out. The error names the threads. Those that are left keep their kernel threads and
    /// stacks, and are dropped if they ever get to an await.
    pub fn shutdown(mut self, limit: impl Into<When>) -> Result<(), ShutdownError> {
        let until = limit.into().on(&self.handle.shared);
        let mut own_tasks = Vec::new();
        let mut outcome = blocking(|| drain::run(&self.handle, until, &mut own_tasks));
        let left = self.stop(until, &own_tasks);
        outcome.left = outcome.left.or(left);
        let is_clean = outcome.left.is_none() && outcome.threads().next().is_none();
        if is_clean { Ok(()) } else { Err(outcome) }
    }

    /// If time runs out, this gives the names of the threads that are left, but for `own_tasks`.
    fn stop(&mut self, until: Time, own_tasks: &[ThreadId]) -> Option<Vec<Option<Arc<str>>>> {
        let shared = &self.handle.shared;
        let driver =
            shared.real_driver().filter(|_| !std::mem::replace(&mut self.is_shut_down, true))?;
        let is_own_step = shared.current_thread().is_some();
        blocking(|| {
            let left = (!lifecycle::stop(shared, driver, until))
                .then(|| shared.names_of_threads(|_, id| !own_tasks.contains(&id)));
            if left.is_none() {
                // Destructors still see the runtime, so that what they send or spawn fails with an error.
                current::enter(shared, || shared.cancel_all(|_| !is_own_step));
            }
            shared.tracer.finish(if left.is_none() { until } else { Time::ZERO });
            report::flush_reports(until);
            left
        })
    }
}

impl Deref for Runtime {
    type Target = Handle;

    fn deref(&self) -> &Handle {
        &self.handle
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        // Without a limit it cannot run out of time.
        self.stop(Time::NEVER, &[]);
    }
}
