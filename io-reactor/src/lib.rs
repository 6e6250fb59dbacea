//! Where an idle processor of the cool-jazz runtime waits: a mio poll whose timeout is exact.
//!
//! The reactor knows nothing of threads or policies, and works under any executor.
//!
//! ```
//! use std::time::Duration;
//! use cool_jazz_io_reactor::{Reactor, now};
//!
//! let (mut reactor, _interrupter) = Reactor::new()?;
//! let until = now() + Duration::from_micros(200);
//! reactor.wait(Some(until))?;
//! assert!(now() >= until);
//! # Ok::<(), std::io::Error>(())
//! ```

#[cfg(not(target_os = "linux"))]
compile_error!("cool-jazz runs on Linux only");

mod clock;
mod reactor;

pub use clock::now;
pub use reactor::{Interrupter, Reactor};
