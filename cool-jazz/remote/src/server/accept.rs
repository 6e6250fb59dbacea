//! Accepting connections. It runs at no urgency, so that unauthenticated clients cannot interrupt
//! urgent work.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use cool_jazz::time;
use futures::future::{Either, select};
use futures::{FutureExt, StreamExt};

use super::Shared;
use super::role::ServerRole;
use crate::error::{Error, ErrorKind};
use crate::session::{handshake, reader};
use crate::transport::{Connection, Listener};

/// Further connections wait in the transport until one of these is authenticated or times out.
const MAX_HANDSHAKES: usize = 1024;
/// An error such as a lack of descriptors would come again at once.
const ERROR_BACKOFF: Duration = Duration::from_millis(100);

pub(super) async fn run(shared: Arc<Shared>, listener: Listener) {
    let (shared, address) = (&shared, &listener.address().to_owned());
    let connections = listener.filter_map(|accepted| async move {
        if let Err(error) = &accepted {
            shared.report(address, &Error::connection(format_args!("cannot accept: {error}")));
            time::sleep(ERROR_BACKOFF).await;
        }
        accepted.ok()
    });
    // Each unauthenticated connection has a clone.
    let handshakes = Arc::new(());
    let establish = |connection: Connection| {
        let (peer, handshakes) = (connection.peer().to_owned(), handshakes.clone());
        async move {
            if let Err(error) = establish(shared, connection, &handshakes).await {
                shared.report(&peer, &error);
            }
        }
    };
    connections.for_each_concurrent(MAX_HANDSHAKES, establish).await;
}

async fn establish(
    shared: &Arc<Shared>,
    mut connection: Connection,
    handshakes: &Arc<()>,
) -> Result<(), Error> {
    let Shared { runtime, config, budget, peers, .. } = &**shared;
    let admit = |attempt| async move {
        budget.check()?;
        peers.replace_previous(attempt).await
    };
    let outcome = {
        let handshake = pin!(handshake::as_server(&mut connection, config, admit));
        match select(handshake, pin!(handshake_timeout(config.patience, handshakes))).await {
            Either::Left((authenticated, _)) => Ok(authenticated?),
            Either::Right((error, _)) => Err(error),
        }
    };
    let authenticated = outcome.inspect_err(|error| {
        handshake::refuse(&mut connection, error).now_or_never();
    })?;
    let attempt = authenticated.attempt;
    reader::start(runtime, config, budget, connection, authenticated, |session| {
        ServerRole::new(shared, attempt, session)
    })
}

/// Waits until a connection has had its time for the proof. At the limit of handshakes that is
/// short, so that a link which waits behind silent clients still gets in within its own patience.
async fn handshake_timeout(patience: Duration, handshakes: &Arc<()>) -> Error {
    let end = time::now() + patience;
    for _ in 0..2 {
        time::sleep(patience / 3).await;
        if Arc::strong_count(handshakes) > MAX_HANDSHAKES {
            let text = format!("no proof came, and {MAX_HANDSHAKES} connections are unproven");
            return Error::new(ErrorKind::TooLarge, text);
        }
    }
    time::sleep(end).await;
    Error::connection(format_args!("no proof came within {patience:?}"))
}
