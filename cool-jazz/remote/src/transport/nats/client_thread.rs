//! The kernel thread on which tokio runs a NATS client.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use async_nats::connection::State;
use async_nats::{Client, Event, Message, Subject, Subscriber};
use futures::channel::oneshot;
use futures::future::{self, Either};
use futures::{FutureExt, StreamExt};
use tokio::runtime::{Builder, Handle};
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;

use super::client::{self, Settings};

/// How long last messages may take to leave.
const LINGER: Duration = Duration::from_secs(1);
const ROUND_TRIP_TIMEOUT: Duration = Duration::from_secs(10);
const SHARED_BUFFER: usize = 256 << 20;

/// The kernel thread ends when this is dropped.
pub(super) struct ClientThread {
    pub(super) client: Client,
    tokio: Handle,
    /// The bytes that all connections together may queue beyond their own.
    pub(super) shared_buffer: Semaphore,
    events: Events,
    _shutdown: oneshot::Sender<()>,
}

struct Events {
    /// Changes when the client loses its server. It is true once the client has given up.
    disconnects: watch::Receiver<bool>,
    /// The server's latest error. It names no request, and the client goes on.
    server_errors: watch::Receiver<String>,
}

/// A subject that only we subscribe to. It fails at the first disconnect, as that loses messages.
pub(super) struct Inbox {
    pub(super) sender: Sender,
    pub(super) receiver: Receiver,
}

pub(super) struct Sender {
    pub(super) client_thread: Arc<ClientThread>,
    reply: Subject,
}

pub(super) struct Receiver {
    messages: Subscriber,
    disconnects: watch::Receiver<bool>,
}

impl ClientThread {
    pub(super) async fn open(settings: Settings) -> io::Result<Arc<ClientThread>> {
        let (opened, client_thread) = oneshot::channel();
        thread::Builder::new().name("jazz-nats".to_owned()).spawn(move || {
            match Builder::new_current_thread().enable_all().build() {
                Ok(tokio) => tokio.block_on(ClientThread::run_client(settings, opened)),
                Err(error) => drop(opened.send(Err(error))),
            }
        })?;
        client_thread.await.map_err(io::Error::other)?
    }

    pub(super) fn is_closed(&self) -> bool {
        *self.events.disconnects.borrow()
    }

    /// Runs `job` on tokio, for as long as the result is awaited.
    pub(super) fn run<T, F>(&self, job: F) -> impl Future<Output = T> + use<T, F>
    where
        T: Send + 'static,
        F: Future<Output = T> + Send + 'static,
    {
        let (job, result) = job.remote_handle();
        self.tokio.spawn(job);
        result
    }

    /// Changes with each error that the server sends from now on.
    pub(super) fn server_errors(&self) -> watch::Receiver<String> {
        let mut server_errors = self.events.server_errors.clone();
        server_errors.mark_unchanged();
        server_errors
    }

    /// Fails if the server refuses anything while `job` lasts.
    pub(super) async fn unless_refused<T>(
        &self,
        job: impl Future<Output = io::Result<T>>,
    ) -> io::Result<T> {
        let mut server_errors = self.server_errors();
        let job = async {
            let outcome = job.await;
            // Events take a path of their own, through another task.
            tokio::task::yield_now().await;
            outcome
        };
        if let Either::Right((outcome, _)) =
            future::select(pin!(server_errors.changed()), pin!(job)).await
        {
            return outcome;
        }
        Err(refused(&server_errors.borrow()))
    }

    pub(super) async fn inbox(self: &Arc<ClientThread>) -> io::Result<Inbox> {
        let mut disconnects = self.events.disconnects.clone();
        disconnects.mark_unchanged();
        if self.client.connection_state() != State::Connected {
            return Err(disconnected());
        }
        let reply = Subject::from(self.client.new_inbox());
        let messages = self.client.subscribe(reply.clone()).await.map_err(io::Error::other)?;
        let sender = Sender { client_thread: self.clone(), reply };
        Ok(Inbox { sender, receiver: Receiver { messages, disconnects } })
    }

    /// Waits until the server has dealt with all that came before. The client's own `flush` waits
    /// only for the socket.
    pub(super) async fn round_trip(self: &Arc<ClientThread>) -> io::Result<()> {
        let Inbox { sender, mut receiver } = self.inbox().await?;
        sender.publish(sender.reply.clone(), Vec::new()).await?;
        let silent = |_| io::Error::other("NATS does not deliver to this client's inboxes");
        timeout(ROUND_TRIP_TIMEOUT, receiver.next()).await.map_err(silent)?.map(drop)
    }

    async fn run_client(
        settings: Settings,
        mut opened: oneshot::Sender<io::Result<Arc<ClientThread>>>,
    ) {
        let connecting = client::connect(settings, Events::new);
        let (client, events) = match future::select(pin!(connecting), opened.cancellation()).await {
            Either::Left((Ok(connected), _)) => connected,
            Either::Left((Err(error), _)) => {
                let error = io::Error::other(format!("cannot connect to NATS: {error}"));
                return drop(opened.send(Err(error)));
            }
            Either::Right(_) => return,
        };
        let (_shutdown, dropped) = oneshot::channel();
        let (tokio, shared_buffer) = (Handle::current(), Semaphore::new(SHARED_BUFFER));
        drop(opened.send(Ok(Arc::new(ClientThread {
            client: client.clone(),
            tokio,
            shared_buffer,
            events,
            _shutdown,
        }))));
        let _ = dropped.await;
        let _ = timeout(LINGER, client.flush()).await;
    }
}

impl Events {
    /// With the handler that feeds it.
    fn new() -> (Events, impl Fn(Event) + Send + Sync + 'static) {
        let (disconnected, disconnects) = watch::channel(false);
        let (server_error, server_errors) = watch::channel(String::new());
        let on_event = move |event| match event {
            Event::Connected => {}
            Event::Disconnected => disconnected.send_modify(|_| ()),
            Event::Closed => disconnected.send_modify(|is_closed| *is_closed = true),
            _ => {
                tracing::warn!(%event, "the NATS client reports a problem");
                if let Event::ServerError(error) = event {
                    server_error.send_replace(error.to_string());
                }
            }
        };
        (Events { disconnects, server_errors }, on_event)
    }
}

impl Sender {
    /// Every message names the inbox for replies, so the server tells us if nobody gets it.
    pub(super) async fn publish(&self, to: Subject, payload: Vec<u8>) -> io::Result<()> {
        let sent =
            self.client_thread.client.publish_with_reply(to, self.reply.clone(), payload.into());
        sent.await.map_err(io::Error::other)
    }

    pub(super) fn max_payload(&self) -> usize {
        self.client_thread.client.max_payload()
    }
}

impl Receiver {
    pub(super) async fn next(&mut self) -> io::Result<Message> {
        match future::select(self.messages.next(), pin!(self.disconnects.changed())).await {
            Either::Left((Some(message), _)) => Ok(message),
            _ => Err(disconnected()),
        }
    }
}

pub(super) fn refused(text: &str) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, format!("NATS refuses: {text}"))
}

fn disconnected() -> io::Error {
    io::Error::other("the connection to NATS is down")
}
