//! Attempts that overlap, so that one which meets silence holds up no other.

use std::io;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;

const ATTEMPT_DELAY: Duration = Duration::from_millis(250);

/// Starts each attempt once the one before has had its head start or one has failed. Gives the first
/// success, or the last error.
pub(super) async fn first_success<T>(
    attempts: impl Iterator<Item = impl Future<Output = io::Result<T>>>,
) -> io::Result<T> {
    let (mut running, mut last) = (FuturesUnordered::new(), io::Error::other("nothing was tried"));
    for attempt in attempts {
        running.push(attempt);
        match tokio::time::timeout(ATTEMPT_DELAY, running.next()).await {
            Ok(Some(Ok(value))) => return Ok(value),
            Ok(Some(Err(error))) => last = error,
            _ => {}
        }
    }
    while let Some(outcome) = running.next().await {
        match outcome {
            Ok(value) => return Ok(value),
            Err(error) => last = error,
        }
    }
    Err(last)
}
