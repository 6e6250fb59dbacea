//! The runtimes under measurement, and how each is started.

pub(crate) mod actix;
mod executor;
pub(crate) mod jazz;
mod smol;
mod tokio;

use std::process::Command;
use std::{fmt, thread};

use clap::ValueEnum;

pub(crate) use self::executor::Executor;
pub(crate) use self::smol::Smol;
pub(crate) use self::tokio::Tokio;
use crate::kernel;

/// The capacity of every mailbox and channel.
pub(crate) const CAPACITY: usize = 64;
/// The nice value of the background load in a `nice` row.
pub(crate) const NICE: i32 = 19;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum Runtime {
    /// The public API, with default settings
    CoolJazz,
    /// The current-thread runtime on one processor, the multi-thread runtime on more
    Tokio,
    /// The same, with the long requests in `spawn_blocking`
    TokioBlocking,
    /// One executor, run by a kernel thread for each processor
    Smol,
    /// An arbiter for each processor
    Actix,
    /// Actors on tokio
    Kameo,
    /// Kernel threads and crossbeam's channels, which spin briefly before they sleep
    Threads,
    /// Kernel threads, the background load at nice 19
    Nice,
    /// Kernel threads, the urgent one under SCHED_FIFO
    Fifo,
    /// GStreamer, through `gst-launch-1.0`
    Gstreamer,
    /// Bare coroutines
    Corosensei,
    /// Blocking reads and writes on a bare socket
    Tcp,
}

impl Runtime {
    /// Says why, if the system does not have what this runtime needs.
    pub(crate) fn check_allowed(self) -> Result<(), String> {
        if self == Self::Gstreamer {
            let version = Command::new("gst-launch-1.0").arg("--version").output();
            return version
                .map(drop)
                .map_err(|error| format!("cannot run gst-launch-1.0: {error}"));
        }
        if self != Self::Fifo {
            return Ok(());
        }
        let granted = thread::spawn(kernel::enter_fifo).join().unwrap();
        granted.map_err(|error| format!("SCHED_FIFO is refused: {error}"))
    }
}

impl fmt::Display for Runtime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().expect("no runtime is hidden").get_name())
    }
}

/// Runs `job`, which must only sleep and read the clock, on a `SCHED_FIFO` kernel thread.
pub(crate) fn under_fifo<T: Send + 'static>(job: impl FnOnce() -> T + Send + 'static) -> T {
    let thread = thread::spawn(|| {
        kernel::enter_fifo().expect("SCHED_FIFO was granted a moment ago");
        job()
    });
    thread.join().unwrap()
}
