//! A server's place in the queue group of a service.

use std::io;
use std::sync::Arc;

use async_nats::{Subject, Subscriber};
use futures::channel::mpsc::{self, Receiver, Sender};
use futures::{FutureExt, SinkExt, StreamExt, future};

use super::bridge::{self, Bridge};
use super::{WorkerId, pump};
use crate::transport::{Connection, Listener};

const QUEUE_GROUP: &str = "workers";
/// How many requests may wait for the server. A link whose request is dropped asks again.
const BACKLOG: usize = 4096;

type Accepted = Sender<io::Result<Connection>>;

struct Request {
    link: Subject,
    /// The link has this worker already.
    is_known: bool,
}

pub(super) async fn join_group(bridge: Arc<Bridge>, subject: Subject) -> io::Result<Listener> {
    let id = crate::wire::handshake::random().map_err(io::Error::other)?;
    let join = async {
        let messages = bridge.client.queue_subscribe(subject.clone(), QUEUE_GROUP.to_owned());
        let messages = messages.await.map_err(io::Error::other)?;
        // A link that is told that we listen must find us.
        bridge.round_trip().await.map(|()| messages)
    };
    let messages = bridge.unless_refused(join).await?;

    let ((queue, requests), (accepted, incoming)) = (mpsc::channel(BACKLOG), mpsc::channel(0));
    let (serving, guard) = future::join3(
        take_requests(messages, id, queue),
        report_refusals(bridge.clone(), accepted.clone()),
        serve(bridge, requests, id, accepted),
    )
    .remote_handle();
    tokio::spawn(tokio::task::unconstrained(serving));
    let incoming = incoming.map(move |connection| {
        let _leaves_the_group_when_dropped = &guard;
        connection
    });
    Ok(Listener::new(incoming, subject))
}

/// It never waits, so that messages of any size do not pile up in the client.
async fn take_requests(mut messages: Subscriber, id: WorkerId, mut queue: Sender<Request>) {
    while let Some(message) = messages.next().await {
        let is_known = message.payload.chunks(id.len()).any(|known| known == id);
        // A copy, as the subject may share the buffer that the message was read into.
        let _ = message
            .reply
            .map(|link| queue.try_send(Request { link: link.as_str().into(), is_known }));
    }
}

/// The server may refuse the subscription later, after a reconnect or a change of permissions.
async fn report_refusals(bridge: Arc<Bridge>, mut accepted: Accepted) {
    let mut refusals = bridge.refusals();
    while refusals.changed().await.is_ok() {
        let text = refusals.borrow_and_update().clone();
        if text.to_lowercase().contains("subscription") {
            let _ = accepted.send(Err(bridge::refused(&text))).await;
        }
    }
}

async fn serve(
    bridge: Arc<Bridge>,
    mut requests: Receiver<Request>,
    id: WorkerId,
    mut accepted: Accepted,
) {
    while let Some(request) = requests.next().await {
        if let Some(connection) = answer(&bridge, request, id).await.transpose() {
            let _ = accepted.send(connection).await;
        }
    }
    let _ = accepted.send(Err(io::Error::other("the NATS client has given up"))).await;
}

async fn answer(
    bridge: &Arc<Bridge>,
    request: Request,
    id: WorkerId,
) -> io::Result<Option<Connection>> {
    let Request { link, is_known } = request;
    if is_known {
        bridge.client.publish(link, Vec::new().into()).await.map_err(io::Error::other)?;
        return Ok(None);
    }
    let inbox = bridge.inbox().await?;
    inbox.sender.publish(link.clone(), id.to_vec()).await?;
    Ok(Some(pump::start(inbox, link.clone(), link.to_string(), || ())))
}
