//! Runtimes, real and simulated.

mod builder;
mod handle;
mod simulation;

use std::ops::Deref;
use std::thread::JoinHandle;

pub use self::builder::Builder;
pub use self::handle::Handle;
pub use self::simulation::{Simulation, SimulationError};
use crate::driver;
use crate::error::StartError;
use crate::shared::current;

/// Processors that run threads in real time, under one policy.
///
/// Threads and tasks are started through the [`Handle`] that it dereferences to.
///
/// Dropping it waits for each processor's present step, and then drops every thread with its
/// messages, without stop hooks. Join threads first if they must drain. Afterwards sends and
/// spawns fail, and wakers do nothing.
#[derive(Debug)]
pub struct Runtime {
    handle: Handle,
    processors: Vec<JoinHandle<()>>,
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
        driver::assert_may_block();
        current::enter(&self.handle.shared, || driver::block_on(future))
    }

    /// A handle to keep. It does not keep the runtime running.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    fn start(handle: Handle, processors: usize) -> Result<Runtime, StartError> {
        handle.shared.review_tracing();
        let mut runtime = Runtime { handle, processors: Vec::new() };
        for index in 0..processors {
            let shared = runtime.handle.shared.clone();
            let builder = std::thread::Builder::new().name(format!("jazz-{index}"));
            let started = builder.spawn(move || driver::processor::run(&shared, index));
            runtime
                .processors
                .push(started.map_err(|e| StartError::system("start a processor", e))?);
        }
        Ok(runtime)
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
        let shared = &self.handle.shared;
        driver::processor::stop_all(shared);
        // A handler that drops its own runtime cannot wait for itself.
        let here = std::thread::current().id();
        for processor in self.processors.drain(..).filter(|it| it.thread().id() != here) {
            // A processor panics only on a broken internal rule, which the panic hook has reported.
            drop(processor.join());
        }
        driver::cancel_all(shared);
        shared.tracer.finish();
    }
}
