//! Libraries that were written for tokio, under a [`cool_jazz`] policy.
//!
//! [`Guest`] runs a tokio runtime as a task of ours. [`Schedule`] is a tower layer that runs each request of a service, such as axum's, as a task with its own urgency.
//! [`Hyper`] lets hyper run with no tokio runtime at all.

#![forbid(unsafe_code)]

mod body;
mod context;
mod grpc;
mod guest;
mod hyper;
mod schedule;

/// Its method `compat` gives our sockets, and any other stream of `futures`, tokio's I/O traits.
pub use tokio_util::compat::FuturesAsyncReadCompatExt as CompatExt;

pub use self::body::ScheduledBody;
pub use self::guest::Guest;
pub use self::hyper::Hyper;
pub use self::schedule::{Schedule, Scheduled};

#[cfg(doctest)]
#[doc = include_str!("../../../docs/services.md")]
struct Manual;
