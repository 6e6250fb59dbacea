//! Connecting, and connecting again.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use cool_jazz::time;
use futures::channel::oneshot;

use super::role::LinkRole;
use super::state::Shared;
use crate::error::{Error, ErrorKind};
use crate::frame::Attempt;
use crate::random;
use crate::session::{handshake, reader};
use crate::transport::Transport;

const INITIAL_BACKOFF: Duration = Duration::from_millis(10);
const MAX_BACKOFF: Duration = Duration::from_secs(1);

/// Tells `first` how the first attempt went, and goes on only if that succeeded.
pub(super) async fn run(
    shared: Arc<Shared>,
    transport: impl Transport,
    first: oneshot::Sender<Result<(), Error>>,
) {
    let mut attempt = Attempt::default();
    let outcome = connect_once(&shared, &transport, &mut attempt).await;
    let is_connected = outcome.is_ok();
    if first.send(outcome).is_ok() && is_connected {
        reconnect_loop(shared, transport, attempt).await;
    }
}

async fn connect_once(
    shared: &Arc<Shared>,
    transport: &impl Transport,
    last: &mut Attempt,
) -> Result<(), Error> {
    // A connection replaces the last under the same id. Those that are spread must not.
    if last.number == 0 || transport.spread() > 1 {
        last.link = random::bytes()?;
    }
    last.number += 1;
    let config = &shared.config;
    let attempt = pin!(async {
        let mut connection = transport.connect().await?;
        match handshake::as_link(&mut connection, config, *last).await {
            Ok(authenticated) => Ok((connection, authenticated)),
            Err(error) => Err(error.context(connection.peer())),
        }
    });
    let timed_out =
        |_| Error::connection(format_args!("no server answered in {:?}", config.patience));
    let (connection, authenticated) =
        time::timeout(config.patience, attempt).await.map_err(timed_out)??;
    reader::start(&shared.runtime, config, &shared.budget, connection, authenticated, |session| {
        LinkRole::new(shared, session)
    })
}

/// Keeps as many connections as the transport spreads over.
async fn reconnect_loop(shared: Arc<Shared>, transport: impl Transport, mut attempt: Attempt) {
    let wanted = transport.spread().max(1);
    let mut backoff = INITIAL_BACKOFF;
    loop {
        let connected = shared
            .wait(|state| Some(state.peers.len()).filter(|&connected| connected < wanted))
            .await;
        let disconnect = shared.wait(|state| (state.peers.len() < connected).then_some(()));
        if time::timeout(backoff, disconnect).await.is_ok() {
            backoff = INITIAL_BACKOFF;
            continue;
        }
        let Err(error) = connect_once(&shared, &transport, &mut attempt).await else {
            backoff = INITIAL_BACKOFF;
            continue;
        };
        backoff = (2 * backoff).min(MAX_BACKOFF);
        // To find no further server is no fault.
        if connected == 0 || error.kind() != ErrorKind::Connection {
            shared.report("a link cannot connect", error);
        }
    }
}
