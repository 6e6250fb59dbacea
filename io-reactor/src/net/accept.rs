use std::io;
use std::os::fd::{AsFd, AsRawFd};

use crate::sleep::Backoff;
use crate::{Async, platform};

/// Calls `accept` until it succeeds, or the socket turns out not to listen.
///
/// The error's number cannot tell which errors pass: `EOPNOTSUPP` may be about the socket or about
/// one connection. Nor can it tell whether the connection is still queued, so each is followed by a
/// pause.
pub(super) async fn with_retries<L: AsFd, R>(
    listener: &Async<L>,
    accept: impl Fn(&L) -> io::Result<R>,
) -> io::Result<R> {
    let mut backoff = Backoff::default();
    loop {
        let error = match listener.read_with(&accept).await {
            Ok(connection) => return Ok(connection),
            Err(error) => error,
        };
        if !platform::socket::is_listening(listener.as_raw_fd()) {
            return Err(error);
        }
        if !backoff.has_paused() {
            tracing::warn!(%error, "cannot accept a connection, and will keep trying");
        }
        backoff.pause().await;
    }
}
