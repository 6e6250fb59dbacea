//! Connections over NATS.
//!
//! A link asks the service's queue group for a worker that it does not have yet. The worker that
//! gets the request answers from a new inbox, and the two inboxes then carry a [stream](pump).

mod bridge;
mod pump;

use std::collections::BTreeSet;
use std::fmt::{self, Write};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_nats::{ConnectOptions, Message, StatusCode, Subject, Subscriber};
use futures::channel::mpsc;
use futures::{FutureExt, StreamExt};

use self::bridge::{Bridge, Inbox};
use super::{Connection, Listener, Transport};
use crate::lock::Lock;

/// The number is the version of the requests and of the stream's messages.
const PREFIX: &str = "cooljazz.1.";
const QUEUE_GROUP: &str = "workers";
/// How many connections may wait for a server to accept them.
const BACKLOG: usize = 256;
const FIRST_ANSWER_LIMIT: Duration = Duration::from_millis(500);

type WorkerId = [u8; 8];

/// A service on a NATS server. Every [`Server`](crate::Server) that listens on it is a *worker* in
/// one queue group, and a link spreads its messages over the workers that it has found.
///
/// The NATS client runs on a kernel thread of its own, and reconnects by itself. It needs only core
/// NATS: nothing is stored or sent twice.
pub struct Nats {
    url: String,
    service: String,
    options: ConnectOptions,
    most_workers: usize,
    bridge: futures::lock::Mutex<Option<Arc<Bridge>>>,
    workers: Arc<Lock<BTreeSet<WorkerId>>>,
}

impl Nats {
    /// The service called `service` on the server at `url`, such as `nats://127.0.0.1:4222`.
    /// Separate the URLs of a cluster by commas. Nothing is connected until it is used.
    ///
    /// The name has 1 to 255 bytes of any text. Its subject is `cooljazz.1.` and the name, in which
    /// every byte but ASCII letters, digits, `-` and `_` is written as `%` and two hex digits.
    pub fn new(url: impl Into<String>, service: impl Into<String>) -> Nats {
        Nats {
            url: url.into(),
            service: service.into(),
            options: ConnectOptions::new(),
            most_workers: 16,
            bridge: futures::lock::Mutex::default(),
            workers: Arc::default(),
        }
    }

    /// Logs in to NATS with its token, which is not that of a [`Config`](crate::Config).
    #[must_use]
    pub fn token(self, token: impl Into<String>) -> Nats {
        Nats { options: self.options.token(token.into()), ..self }
    }

    /// Logs in to NATS as a user.
    #[must_use]
    pub fn user(self, name: impl Into<String>, password: impl Into<String>) -> Nats {
        Nats { options: self.options.user_and_password(name.into(), password.into()), ..self }
    }

    /// Requires TLS, and trusts the certificates in the PEM file at `path` in place of the system's.
    /// To require TLS with the system's, use a `tls://` URL.
    #[must_use]
    pub fn tls_roots(self, path: impl Into<PathBuf>) -> Nats {
        Nats { options: self.options.add_root_certificates(path.into()).require_tls(true), ..self }
    }

    /// Requires TLS, and shows NATS a client certificate. Its `chain` and `key` are PEM files.
    #[must_use]
    pub fn tls_identity(self, chain: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Nats {
        let options = self.options.add_client_certificate(chain.into(), key.into());
        Nats { options: options.require_tls(true), ..self }
    }

    /// Sets over how many workers a link spreads at most. The default is 16. With 1, messages keep
    /// their order, and another worker takes over if that one is lost.
    #[must_use]
    pub fn max_workers(self, workers: usize) -> Nats {
        Nats { most_workers: workers, ..self }
    }

    async fn bridge(&self) -> io::Result<Arc<Bridge>> {
        let mut bridge = self.bridge.lock().await;
        if let Some(open) = bridge.as_ref().filter(|bridge| !bridge.is_closed()) {
            return Ok(open.clone());
        }
        Ok(bridge.insert(Bridge::open(self.url.clone(), self.options.clone()).await?).clone())
    }
}

impl Transport for Nats {
    async fn connect(&self) -> io::Result<Connection> {
        let (subject, bridge) = (subject_of(&self.service)?, self.bridge().await?);
        bridge.run(find_worker(bridge.clone(), subject, self.workers.clone())).await
    }

    async fn listen(&self) -> io::Result<Listener> {
        let (subject, bridge) = (subject_of(&self.service)?, self.bridge().await?);
        bridge.run(join_group(bridge.clone(), subject)).await
    }

    fn spread(&self) -> usize {
        self.most_workers
    }
}

/// It leaves out the URL, which may hold a password.
impl fmt::Debug for Nats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Nats").field("service", &self.service).finish_non_exhaustive()
    }
}

/// A name stays one token, so it can be no wildcard and cannot reach another service.
fn subject_of(service: &str) -> io::Result<Subject> {
    if !(1..=255).contains(&service.len()) {
        let text = "a service's name must have 1 to 255 bytes";
        return Err(io::Error::new(io::ErrorKind::InvalidInput, text));
    }
    let mut subject = PREFIX.to_owned();
    for byte in service.bytes() {
        match byte {
            b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'-' | b'_' => subject.push(byte.into()),
            _ => write!(subject, "%{byte:02X}").expect("a string takes any text"),
        }
    }
    Ok(subject.into())
}

async fn find_worker(
    bridge: Arc<Bridge>,
    subject: Subject,
    workers: Arc<Lock<BTreeSet<WorkerId>>>,
) -> io::Result<Connection> {
    let known: Vec<_> = workers.lock().iter().copied().collect();
    // The group picks at random, so this many requests more likely than not find a newcomer.
    for _ in 0..=known.len() {
        let (inbox, answer) = ask(&bridge, &subject, known.as_flattened()).await?;
        if answer.status == Some(StatusCode::NO_RESPONDERS) {
            return Err(io::Error::other(format!("no worker listens on {subject}")));
        }
        if let (Some(peer), Ok(id)) = (answer.reply, WorkerId::try_from(&answer.payload[..])) {
            workers.lock().insert(id);
            let name = format!("worker {:016x}", u64::from_be_bytes(id));
            return Ok(pump::start(inbox, peer, name, move || {
                workers.lock().remove(&id);
            }));
        }
    }
    Err(io::Error::other(format!("no further worker answered on {subject}")))
}

/// Asks until somebody answers, as the group may pick a worker that is just leaving. Each request
/// has its own inbox, so a late answer finds nobody.
async fn ask(
    bridge: &Arc<Bridge>,
    subject: &Subject,
    known: &[u8],
) -> io::Result<(Inbox, Message)> {
    let mut limit = FIRST_ANSWER_LIMIT;
    loop {
        let mut inbox = bridge.inbox().await?;
        inbox.sender.publish(subject.clone(), known.to_vec()).await?;
        match tokio::time::timeout(limit, inbox.receiver.next()).await {
            Ok(answer) => return Ok((inbox, answer?)),
            Err(_) => limit *= 2,
        }
    }
}

async fn join_group(bridge: Arc<Bridge>, subject: Subject) -> io::Result<Listener> {
    let mut id = WorkerId::default();
    getrandom::fill(&mut id).map_err(|error| io::Error::other(error.to_string()))?;
    let requests = bridge.client.queue_subscribe(subject.clone(), QUEUE_GROUP.to_owned());
    let requests = requests.await.map_err(io::Error::other)?;
    // A link that is told that we listen must find us.
    bridge.round_trip().await?;

    let (accepted, incoming) = mpsc::channel(BACKLOG);
    let (serving, guard) = serve(bridge, requests, id, accepted).remote_handle();
    tokio::spawn(serving);
    let incoming = incoming.map(move |connection| {
        let _leaves_the_group_when_dropped = &guard;
        connection
    });
    Ok(Listener::new(incoming, subject))
}

async fn serve(
    bridge: Arc<Bridge>,
    mut requests: Subscriber,
    id: WorkerId,
    mut accepted: mpsc::Sender<io::Result<Connection>>,
) {
    while let Some(request) = requests.next().await {
        if let Some(connection) = answer(&bridge, request, id).await.transpose() {
            // If the backlog is full, dropping the connection tells the link.
            let _ = accepted.try_send(connection);
        }
    }
    let _ = accepted.try_send(Err(io::Error::other("the NATS client has given up")));
}

async fn answer(
    bridge: &Arc<Bridge>,
    request: Message,
    id: WorkerId,
) -> io::Result<Option<Connection>> {
    let Some(peer) = request.reply else { return Ok(None) };
    if request.payload.chunks(id.len()).any(|known| known == id) {
        bridge.client.publish(peer, Vec::new().into()).await.map_err(io::Error::other)?;
        return Ok(None);
    }
    let inbox = bridge.inbox().await?;
    inbox.sender.publish(peer.clone(), id.to_vec()).await?;
    Ok(Some(pump::start(inbox, peer.clone(), peer.to_string(), || ())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stays_one_token_of_the_subject() {
        let subject = |name| subject_of(name).unwrap().to_string();
        assert_eq!(subject("scale-4k_A"), "cooljazz.1.scale-4k_A");
        assert_eq!(subject("a.*.> \r\né%2E"), "cooljazz.1.a%2E%2A%2E%3E%20%0D%0A%C3%A9%252E");
        assert!(subject_of("").is_err() && subject_of(&"x".repeat(256)).is_err());
    }
}
