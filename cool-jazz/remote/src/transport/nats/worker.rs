//! A server's place in the queue group of a service.

use std::io;
use std::sync::Arc;

use async_nats::{Subject, Subscriber};
use futures::channel::mpsc::{self, Receiver, Sender};
use futures::{FutureExt, SinkExt, StreamExt, future};

use super::client_thread::{self, ClientThread};
use super::{WorkerId, tunnel};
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

pub(super) async fn join_group(
    client_thread: Arc<ClientThread>,
    subject: Subject,
) -> io::Result<Listener> {
    let id = crate::random::bytes().map_err(io::Error::other)?;
    let join = async {
        let messages =
            client_thread.client.queue_subscribe(subject.clone(), QUEUE_GROUP.to_owned());
        let messages = messages.await.map_err(io::Error::other)?;
        // A link that is told that we listen must find us.
        client_thread.round_trip().await.map(|()| messages)
    };
    let messages = client_thread.unless_refused(join).await?;

    let ((queue, requests), (accepted, incoming)) = (mpsc::channel(BACKLOG), mpsc::channel(0));
    let (serving, guard) = future::join3(
        take_requests(messages, id, queue),
        report_server_errors(client_thread.clone(), accepted.clone()),
        serve(client_thread, requests, id, accepted),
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
async fn report_server_errors(client_thread: Arc<ClientThread>, mut accepted: Accepted) {
    let mut server_errors = client_thread.server_errors();
    while server_errors.changed().await.is_ok() {
        let text = server_errors.borrow_and_update().clone();
        if text.to_lowercase().contains("subscription") {
            let _ = accepted.send(Err(client_thread::refused(&text))).await;
        }
    }
}

async fn serve(
    client_thread: Arc<ClientThread>,
    mut requests: Receiver<Request>,
    id: WorkerId,
    mut accepted: Accepted,
) {
    while let Some(request) = requests.next().await {
        if let Some(connection) = answer(&client_thread, request, id).await.transpose() {
            let _ = accepted.send(connection).await;
        }
    }
    let _ = accepted.send(Err(io::Error::other("the NATS client has given up"))).await;
}

async fn answer(
    client_thread: &Arc<ClientThread>,
    request: Request,
    id: WorkerId,
) -> io::Result<Option<Connection>> {
    let Request { link, is_known } = request;
    if is_known {
        client_thread.client.publish(link, Vec::new().into()).await.map_err(io::Error::other)?;
        return Ok(None);
    }
    let inbox = client_thread.inbox().await?;
    inbox.sender.publish(link.clone(), id.to_vec()).await?;
    Ok(Some(tunnel::start(inbox, link.clone(), link.to_string(), || ())))
}
