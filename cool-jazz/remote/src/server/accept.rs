//! Accepting connections. It runs at no urgency, so that strangers cannot interrupt urgent work.

use std::sync::Arc;
use std::time::Duration;

use cool_jazz::time;
use futures::StreamExt;

use super::Shared;
use super::guest::Guest;
use crate::error::Error;
use crate::transport::{Connection, Listener};
use crate::wire::{handshake, reader};

/// Further connections wait in the transport until one of these is proven or given up on.
const MOST_UNPROVEN: usize = 256;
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
    let welcome = |connection: Connection| async move {
        let peer = connection.peer().to_owned();
        if let Err(error) = welcome(shared, connection).await {
            shared.report(&peer, &error);
        }
    };
    connections.for_each_concurrent(MOST_UNPROVEN, welcome).await;
}

async fn welcome(shared: &Arc<Shared>, connection: Connection) -> Result<(), Error> {
    let config = &shared.config;
    let proven = time::timeout(config.patience, handshake::as_server(connection, config)).await;
    let late = |_| Error::connection(format_args!("no proof came within {:?}", config.patience));
    reader::start(&shared.runtime, config, proven.map_err(late)??, |wire| Guest::new(shared, wire))
}
