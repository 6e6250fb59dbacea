//! Pipes, signals, and a wrapper for any other descriptor. Sockets are in [`net`](crate::net), and
//! [`source`](crate::source) turns events into messages.
//!
//! Data for a thread makes it ready, at its own urgency, and so preempts a handler that it outranks.
//! Files and child processes have no readiness to wait for: use [`blocking`](fn@crate::blocking).

pub use cool_jazz_io_reactor::{Async, Signal, Signals, pipe};
#[doc(no_inline)]
pub use futures::io::{
    AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader,
    BufWriter, copy,
};
