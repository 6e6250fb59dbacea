//! Libraries that were written for tokio, under a [`cool_jazz`] policy.
//!
//! [`Schedule`] is a tower layer that runs each request of a service, such as axum's, as a task with its own urgency.
//! [`Hyper`] lets hyper run with no tokio runtime at all.

#![forbid(unsafe_code)]

mod context;
mod grpc;
mod hyper;
mod schedule;

pub use self::hyper::Hyper;
pub use self::schedule::{Schedule, Scheduled};

#[cfg(doctest)]
#[doc = include_str!("../../../docs/services.md")]
struct Manual;
