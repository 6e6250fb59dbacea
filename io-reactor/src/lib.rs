//! Sockets, pipes, signals and any other descriptor, for async code.
//!
//! It is the I/O of the cool-jazz runtime, whose processors poll for their own threads. It also
//! works under any other executor: there, the first wait starts one kernel thread that polls for
//! the whole process.
//!
//! ```
//! use cool_jazz_io_reactor::net::{TcpListener, TcpStream};
//! use futures::{AsyncReadExt, AsyncWriteExt};
//!
//! futures::executor::block_on(async {
//!     let listener = TcpListener::bind("127.0.0.1:0").await?;
//!     let mut client = TcpStream::connect(listener.local_addr()?).await?;
//!     let (mut server, _) = listener.accept().await?;
//!     client.write_all(b"hello").await?;
//!     client.close().await?;
//!
//!     let mut text = String::new();
//!     server.read_to_string(&mut text).await?;
//!     assert_eq!(text, "hello");
//!     Ok::<(), std::io::Error>(())
//! })?;
//! # Ok::<(), std::io::Error>(())
//! ```

#[cfg(not(target_os = "linux"))]
compile_error!("cool-jazz runs on Linux only");

mod descriptor;
#[doc(hidden)]
pub mod host;
mod lock;
mod mode;
pub mod net;
mod platform;
mod readiness;
mod signal;
mod sleep;
mod waiter_limit;
mod waiters;

pub use descriptor::{Async, pipe};
pub use signal::{Signal, Signals};
