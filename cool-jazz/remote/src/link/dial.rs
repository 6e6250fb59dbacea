//! Connecting, and connecting again.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use cool_jazz::time;
use futures::channel::oneshot;

use super::host::HostRole;
use super::state::Shared;
use crate::error::{Error, ErrorKind};
use crate::transport::Transport;
use crate::wire::frame::Attempt;
use crate::wire::{handshake, reader};

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// Tells `first` how the first attempt went, and goes on only if that succeeded.
pub(super) async fn run(
    shared: Arc<Shared>,
    transport: impl Transport,
    first: oneshot::Sender<Result<(), Error>>,
) {
    let mut attempt = Attempt::default();
    let outcome = once(&shared, &transport, &mut attempt).await;
    let is_connected = outcome.is_ok();
    if first.send(outcome).is_ok() && is_connected {
        for_ever(shared, transport, attempt).await;
    }
}

async fn once(
    shared: &Arc<Shared>,
    transport: &impl Transport,
    last: &mut Attempt,
) -> Result<(), Error> {
    // A connection replaces the last under the same id. Those that are spread must not.
    if last.number == 0 || transport.spread() > 1 {
        last.link = handshake::random()?;
    }
    last.number += 1;
    let config = &shared.config;
    let attempt = pin!(async {
        let mut connection = transport.connect().await?;
        match handshake::as_link(&mut connection, config, *last).await {
            Ok(proven) => Ok((connection, proven)),
            Err(error) => Err(error.within(connection.peer())),
        }
    });
    let late = |_| Error::connection(format_args!("no server answered in {:?}", config.patience));
    let (connection, proven) = time::timeout(config.patience, attempt).await.map_err(late)??;
    reader::start(&shared.runtime, config, &shared.budget, connection, proven, |wire| {
        HostRole::new(shared, wire)
    })
}

/// Keeps as many connections as the transport spreads over.
async fn for_ever(shared: Arc<Shared>, transport: impl Transport, mut attempt: Attempt) {
    let wanted = transport.spread().max(1);
    let mut pause = FIRST_PAUSE;
    loop {
        let had = shared.wait(|state| Some(state.hosts.len()).filter(|&had| had < wanted)).await;
        let a_loss = shared.wait(|state| (state.hosts.len() < had).then_some(()));
        if time::timeout(pause, a_loss).await.is_ok() {
            pause = FIRST_PAUSE;
            continue;
        }
        let Err(error) = once(&shared, &transport, &mut attempt).await else {
            pause = FIRST_PAUSE;
            continue;
        };
        pause = (2 * pause).min(LONGEST_PAUSE);
        // To find no further server is no fault.
        if had == 0 || error.kind() != ErrorKind::Connection {
            shared.report("a link cannot connect", error);
        }
    }
}
