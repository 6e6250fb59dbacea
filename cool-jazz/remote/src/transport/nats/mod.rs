//! Connections over NATS.
//!
//! A link asks the service's queue group for a worker that it does not have yet. The worker that
//! gets the request answers from a new inbox, and the two inboxes then carry a [stream](tunnel).

mod client;
mod client_thread;
mod login;
mod stagger;
mod tls;
mod tunnel;
mod worker;

use std::collections::BTreeSet;
use std::fmt::{self, Write};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_nats::{Message, StatusCode, Subject};

use self::client::Settings;
use self::client_thread::{ClientThread, Inbox};
use super::{Connection, Listener, Transport};
use crate::lock::Lock;

/// The number is the version of the requests and of the stream's messages.
const PREFIX: &str = "cooljazz.1.";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

type WorkerId = [u8; 8];

/// A service on a NATS server. Every [`Server`](crate::Server) that listens on it is a *worker* in
/// one queue group, and a link spreads its messages over the workers that it has found.
///
/// The NATS client runs on a kernel thread of its own, and reconnects by itself. It needs only core
/// NATS: nothing is stored or sent twice.
pub struct Nats {
    settings: Settings,
    service: String,
    max_workers: usize,
    client_thread: futures::lock::Mutex<Option<Arc<ClientThread>>>,
    workers: Arc<Lock<BTreeSet<WorkerId>>>,
}

impl Nats {
    /// The service called `service` on the server at `url`, such as `nats://127.0.0.1:4222`.
    /// Separate the URLs of a cluster by commas. Nothing is connected until it is used.
    ///
    /// A URL may hold `user:password@` or `token@`, percent-encoded. The first that does counts for the
    /// whole cluster, unless [`user`](Nats::user) or [`token`](Nats::token) is given.
    ///
    /// The name has 1 to 255 bytes of any text. Its subject is `cooljazz.1.` and the name, in which
    /// every byte but ASCII letters, digits, `-` and `_` is written as `%` and two hex digits.
    pub fn new(url: impl Into<String>, service: impl Into<String>) -> Nats {
        Nats {
            settings: Settings { urls: url.into(), ..Settings::default() },
            service: service.into(),
            max_workers: 16,
            client_thread: futures::lock::Mutex::default(),
            workers: Arc::default(),
        }
    }

    /// Logs in to NATS with its token, which is not that of a [`Config`](crate::Config).
    #[must_use]
    pub fn token(mut self, token: impl Into<String>) -> Nats {
        self.settings.login.token = Some(token.into());
        self
    }

    /// Logs in to NATS as a user.
    #[must_use]
    pub fn user(mut self, name: impl Into<String>, password: impl Into<String>) -> Nats {
        self.settings.login.user = Some((name.into(), password.into()));
        self
    }

    /// Logs in to NATS with the `.creds` file at `path`, which holds a user's JWT and seed. Like the
    /// files for TLS, it is read anew for each connection to NATS.
    #[must_use]
    pub fn credentials(mut self, path: impl Into<PathBuf>) -> Nats {
        self.settings.login.credentials = Some(path.into());
        self
    }

    /// Requires TLS, and trusts the certificates in the PEM file at `path` in place of the system's.
    /// To require TLS with the system's, use a `tls://` URL.
    #[must_use]
    pub fn tls_roots(mut self, path: impl Into<PathBuf>) -> Nats {
        self.settings.tls.roots = Some(path.into());
        self
    }

    /// Requires TLS, and shows NATS a client certificate. Its `chain` and `key` are PEM files.
    #[must_use]
    pub fn tls_identity(mut self, chain: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Nats {
        self.settings.tls.identity = Some((chain.into(), key.into()));
        self
    }

    /// Sets over how many workers a link spreads at most. The default is 16. With 1, messages keep
    /// their order, and another worker takes over if that one is lost.
    #[must_use]
    pub fn max_workers(self, workers: usize) -> Nats {
        Nats { max_workers: workers, ..self }
    }

    async fn client_thread(&self) -> io::Result<Arc<ClientThread>> {
        let mut client_thread = self.client_thread.lock().await;
        if let Some(open) =
            client_thread.as_ref().filter(|client_thread| !client_thread.is_closed())
        {
            return Ok(open.clone());
        }
        Ok(client_thread.insert(ClientThread::open(self.settings.clone()).await?).clone())
    }
}

impl Transport for Nats {
    async fn connect(&self) -> io::Result<Connection> {
        let (subject, client_thread) = (subject_of(&self.service)?, self.client_thread().await?);
        client_thread.run(find_worker(client_thread.clone(), subject, self.workers.clone())).await
    }

    async fn listen(&self) -> io::Result<Listener> {
        let (subject, client_thread) = (subject_of(&self.service)?, self.client_thread().await?);
        client_thread.run(worker::join_group(client_thread.clone(), subject)).await
    }

    fn spread(&self) -> usize {
        self.max_workers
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
    client_thread: Arc<ClientThread>,
    subject: Subject,
    workers: Arc<Lock<BTreeSet<WorkerId>>>,
) -> io::Result<Connection> {
    let known: Vec<_> = workers.lock().iter().copied().collect();
    // The group picks at random, so this many requests more likely than not find a newcomer.
    for _ in 0..=known.len() {
        let (inbox, answer) = client_thread
            .unless_refused(ask(&client_thread, &subject, known.as_flattened()))
            .await?;
        if answer.status == Some(StatusCode::NO_RESPONDERS) {
            return Err(io::Error::other(format!("no worker listens on {subject}")));
        }
        if let (Some(peer), Ok(id)) = (answer.reply, WorkerId::try_from(&answer.payload[..])) {
            workers.lock().insert(id);
            let name = format!("worker {:016x}", u64::from_be_bytes(id));
            return Ok(tunnel::start(inbox, peer, name, move || {
                workers.lock().remove(&id);
            }));
        }
    }
    Err(io::Error::other(format!("no further worker answered on {subject}")))
}

/// Asks until somebody answers, as the group may pick a worker that is leaving or whose node is
/// silent. Each request has its own inbox, so a second answer finds nobody.
async fn ask(
    client_thread: &Arc<ClientThread>,
    subject: &Subject,
    known: &[u8],
) -> io::Result<(Inbox, Message)> {
    let request = || async {
        let mut inbox = client_thread.inbox().await?;
        inbox.sender.publish(subject.clone(), known.to_vec()).await?;
        let answer = inbox.receiver.next().await?;
        Ok((inbox, answer))
    };
    // Only silence is a reason to go on.
    let answered = || async { Ok(tokio::time::timeout(REQUEST_TIMEOUT, request()).await?) };
    stagger::first_success(std::iter::repeat_with(answered)).await?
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
