//! Accepting connections. It runs at no urgency, so that strangers cannot interrupt urgent work.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use cool_jazz::time;
use futures::future::{Either, select};
use futures::{FutureExt, StreamExt};

use super::Shared;
use super::guest::Guest;
use crate::error::{Error, ErrorKind};
use crate::transport::{Connection, Listener};
use crate::wire::{handshake, reader};

/// Further connections wait in the transport until one of these is proven or given up on.
const MOST_UNPROVEN: usize = 1024;
/// An error such as a lack of descriptors would come again at once.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

pub(super) async fn run(shared: Arc<Shared>, listener: Listener) {
    let (shared, address) = (&shared, &listener.address().to_owned());
    let connections = listener.filter_map(|accepted| async move {
        if let Err(error) = &accepted {
            shared.report(address, &Error::connection(format_args!("cannot accept: {error}")));
            time::sleep(PAUSE_AFTER_ERROR).await;
        }
        accepted.ok()
    });
    // Each unproven connection has a clone.
    let crowd = Arc::new(());
    let welcome = |connection: Connection| {
        let (peer, crowd) = (connection.peer().to_owned(), crowd.clone());
        async move {
            if let Err(error) = welcome(shared, connection, &crowd).await {
                shared.report(&peer, &error);
            }
        }
    };
    connections.for_each_concurrent(MOST_UNPROVEN, welcome).await;
}

async fn welcome(
    shared: &Arc<Shared>,
    mut connection: Connection,
    crowd: &Arc<()>,
) -> Result<(), Error> {
    let Shared { runtime, config, budget, peers, .. } = &**shared;
    let admit = |attempt| async move {
        budget.check()?;
        peers.make_way(attempt).await
    };
    let outcome = {
        let handshake = pin!(handshake::as_server(&mut connection, config, admit));
        match select(handshake, pin!(run_out(config.patience, crowd))).await {
            Either::Left((proven, _)) => Ok(proven?),
            Either::Right((late, _)) => Err(late),
        }
    };
    let proven = outcome.inspect_err(|late| {
        handshake::refuse(&mut connection, late).now_or_never();
    })?;
    let attempt = proven.attempt;
    reader::start(runtime, config, budget, connection, proven, |wire| {
        Guest::new(shared, attempt, wire)
    })
}

/// Waits until a connection has had its time for the proof. In a crowd that is short, so that a link
/// which waits behind silent strangers still gets in within its own patience.
async fn run_out(patience: Duration, crowd: &Arc<()>) -> Error {
    let end = time::now() + patience;
    for _ in 0..2 {
        time::sleep(patience / 3).await;
        if Arc::strong_count(crowd) > MOST_UNPROVEN {
            let text = format!("no proof came, and {MOST_UNPROVEN} connections are unproven");
            return Error::new(ErrorKind::TooLarge, text);
        }
    }
    time::sleep(end).await;
    Error::connection(format_args!("no proof came within {patience:?}"))
}
