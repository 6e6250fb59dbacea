//! Runtimes, real and simulated.

mod builder;
mod drain;
mod handle;
mod simulation;
mod spawn;
mod status;

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use sched_policies::Time;

pub use self::builder::Builder;
pub use self::handle::Handle;
pub use self::simulation::{Simulation, SimulationError};
pub use self::status::{Grant, Status};
use crate::blocking::{self, blocking};
use crate::driver::real::staff;
use crate::error::list_threads;
use crate::shared::current;
use crate::time::When;
use crate::trace;

/// Processors that run threads in real time, under one policy.
///
/// Threads and tasks are started through the [`Handle`] that it dereferences to.
///
/// Dropping it does not drain, as [`shutdown`](Runtime::shutdown) does. It waits for each handler to
/// get to its next await, protected or not, and aborts it there.
#[derive(Debug)]
pub struct Runtime {
    handle: Handle,
    locked_memory: Grant,
    is_shut_down: bool,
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
    /// Inside a handler, a task or a simulation.
    #[track_caller]
    pub fn block_on<F: Future>(&self, future: F) -> F::Output {
        blocking::assert_not_simulating();
        assert!(
            current::turn().is_none(),
            "cannot block inside a handler or a task: use `.await` or `section::wait`"
        );
        current::enter(&self.handle.shared, || blocking::sleep_on(future))
    }

    /// A handle to keep. It does not keep the runtime running.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// What the system has granted this runtime, and how its kernel threads are faring.
    pub fn status(&self) -> Status {
        Status::of(
            self.handle.shared.crew().expect("a runtime is real"),
            self.locked_memory.clone(),
        )
    }

    /// Drains every mailbox, terminates what is left, and returns by `limit`.
    ///
    /// 1. Tickers stop, and suspended threads go on.
    /// 2. Once no message is under way, or after a quarter of the time, mailboxes are closed one by
    ///    one. The newest goes first, so a pipeline drains from its source, stop hooks included.
    ///    Those not reached after about half of the time are closed together.
    /// 3. Once those threads have ended, or shortly before `limit`, tasks and all that remain are
    ///    [terminated](crate::thread::Control::terminate).
    ///
    /// Afterwards sends and spawns fail, and wakers do nothing.
    ///
    /// # Errors
    /// If time runs out. The error names the threads that are left. They keep their kernel threads
    /// and stacks, and are dropped if they ever get to an await.
    pub fn shutdown(mut self, limit: impl Into<When>) -> Result<(), ShutdownError> {
        let until = limit.into().on(&self.handle.shared);
        let is_done = blocking(|| drain::run(&self.handle, until));
        let living = (!is_done).then(|| self.handle.shared.lock().living_threads());
        let stopped = self.stop(until);
        living.map_or(stopped, |living| Err(ShutdownError(living)))
    }

    fn stop(&mut self, until: Time) -> Result<(), ShutdownError> {
        let shared = &self.handle.shared;
        let (Some(crew), false) = (shared.crew(), std::mem::replace(&mut self.is_shut_down, true))
        else {
            return Ok(());
        };
        let is_own_step = shared.turn().is_some();
        let stopped = blocking(|| {
            if !staff::stop(shared, crew, until) {
                shared.tracer.finish(Time::ZERO);
                return Err(ShutdownError(shared.lock().living_threads()));
            }
            // Destructors still see the runtime, so that what they send or spawn fails with an error.
            current::enter(shared, || shared.lock().cancel_all(|_| !is_own_step));
            shared.tracer.finish(until);
            Ok(())
        });
        blocking(|| trace::flush_reports(until));
        stopped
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
        let _ = self.stop(Time::NEVER);
    }
}

/// A [shutdown](Runtime::shutdown) ran out of time.
#[derive(Clone, Debug)]
pub struct ShutdownError(Vec<Option<Arc<str>>>);

impl ShutdownError {
    /// The names of the threads that had not ended. A task without a name gives `None`.
    pub fn threads(&self) -> impl Iterator<Item = Option<&str>> {
        self.0.iter().map(Option::as_deref)
    }
}

impl fmt::Display for ShutdownError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.is_empty() {
            true => f.write_str("the shutdown ran out of time while destructors were running"),
            false => write!(f, "the shutdown ran out of time; left: {}", list_threads(&self.0)),
        }
    }
}

impl std::error::Error for ShutdownError {}
