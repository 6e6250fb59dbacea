//! An async runtime for media and other soft real-time work.
//!
//! A *thread* is a state machine with a mailbox: its [`Handler`] is called once a message.
//! Messages go through a [`Port`] and carry a [`Constraint`], such as a deadline, which later
//! stages inherit. A [`policy`] turns constraints into urgency, and the most urgent thread runs.
//!
//! ```
//! use std::time::Duration;
//! use cool_jazz::{Context, Flow, Handler, Result, Runtime};
//!
//! struct Sum(u64);
//!
//! impl Handler for Sum {
//!     type Message = u64;
//!
//!     async fn handle(&mut self, number: u64, _: &mut Context<u64>) -> Result<Flow> {
//!         self.0 += number;
//!         Ok(Flow::Continue)
//!     }
//! }
//!
//! # fn main() -> Result<()> {
//! let runtime = Runtime::builder().build()?;
//! let sum = runtime.thread("sum").spawn(Sum(0))?;
//! runtime.block_on(async {
//!     sum.port().send(40).deadline(Duration::from_millis(5)).await?;
//!     sum.port().send(2).await?;
//!     assert_eq!(sum.join().await?.0, 42);
//!     Ok(())
//! })
//! # }
//! ```
//!
//! The operating system's threads are always called *kernel threads* here.

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("cool-jazz runs on 64-bit Linux only");

mod background;
mod blocking;
mod coop;
mod coverage;
mod cpu;
mod critical;
mod domain;
mod error;
mod exit_state;
pub mod io;
pub mod mailbox;
mod mailbox_rules;
#[cfg(doctest)]
mod manual;
#[cfg(test)]
mod models;
mod platform;
pub mod policy;
pub mod port;
pub mod preemption;
#[cfg(test)]
mod property;
mod records;
mod report;
mod reserve;
mod runtime;
mod scheduler;
pub mod section;
pub mod source;
pub mod sync;
pub mod task;
pub mod thread;
pub mod time;
pub mod trace;
mod workers;

pub use background::background;
pub use blocking::{Blocking, blocking};
#[doc(inline)]
pub use cool_jazz_io_reactor::net;
pub use cool_jazz_macros::{main, test};
pub use error::{Error, Result, StartError};
pub use port::{Port, Reply};
pub use runtime::{
    Builder, Config, Grant, Handle, Runtime, ShutdownError, Simulation, SimulationError, Status,
};
pub use sched_policies::{Constraint, analysis};
pub use section::section;
pub use task::{JoinError, JoinHandle, scope, spawn, yield_now};
pub use thread::{Context, Flow, Handler, LocalHandler, Stop, ThreadHandle};
