//! Ports of [`cool_jazz`] across processes and machines.
//!
//! A [`Server`] exports ports under names. A [`Link`] imports one as an ordinary
//! [`Port`](cool_jazz::Port), so sends, calls, options and back-pressure work as they do locally.
//! Delivery is **at most once**.
//!
//! ```
//! use cool_jazz::{Flow, Reply, Runtime};
//! use cool_jazz_remote::transport::Tcp;
//! use cool_jazz_remote::{Config, Link, Server};
//!
//! #[derive(serde::Serialize, serde::Deserialize)]
//! struct Double(u32, #[serde(with = "cool_jazz_remote::reply")] Reply<u32>);
//!
//! # fn main() -> cool_jazz::Result<()> {
//! let runtime = Runtime::builder().build()?;
//! let config = Config::new("a long random secret");
//! let doubler = runtime.thread("double").spawn_fn((), async |_, Double(n, reply), _| {
//!     reply.send(2 * n);
//!     Ok(Flow::Continue)
//! })?;
//! runtime.block_on(async {
//!     let server = Server::new(&runtime, config.clone())?;
//!     server.export("double", doubler.port())?;
//!     let address = server.listen(Tcp::new("127.0.0.1:0")).await?;
//!
//!     // In another process:
//!     let link = Link::connect(&runtime, Tcp::new(address), config).await?;
//!     let double = link.import::<Double>("double").await?;
//!     assert_eq!(double.call(|reply| Double(21, reply)).await?, 42);
//!     Ok(())
//! })
//! # }
//! ```
//!
//! The features `tls` and `nats` add those [transports](transport), and `rustls-0-23` lets TLS take
//! a configuration of that version of rustls.

#![forbid(unsafe_code)]

mod budget;
mod config;
mod encoding;
mod error;
mod frame;
mod link;
mod lock;
mod options;
mod payload;
mod pruned;
mod random;
pub mod reply;
mod server;
mod session;
pub mod transport;
mod waiters;

pub use config::Config;
pub use error::{Error, ErrorKind};
pub use link::Link;
pub use server::Server;

#[cfg(all(doctest, feature = "nats", feature = "tls"))]
#[doc = include_str!("../../../docs/remote.md")]
struct Manual;
