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
use super::pump;

/// How long last messages may take to leave.
const LINGER: Duration = Duration::from_secs(1);
const ROUND_TRIP_LIMIT: Duration = Duration::from_secs(10);

/// The kernel thread ends when this is dropped.
pub(super) struct Bridge {
    pub(super) client: Client,
    tokio: Handle,
    /// The bytes that all connections together may queue beyond their own.
    pub(super) spare: Semaphore,
    events: Events,
    _life: oneshot::Sender<()>,
}

struct Events {
    /// Changes when the client loses its server. It is true once the client has given up.
    outages: watch::Receiver<bool>,
    /// The server's latest error. It names no request, and the client goes on.
    refusals: watch::Receiver<String>,
}

/// A subject that only we subscribe to. It fails at the first outage, as that loses messages.
pub(super) struct Inbox {
    pub(super) sender: Sender,
    pub(super) receiver: Receiver,
}

pub(super) struct Sender {
    pub(super) bridge: Arc<Bridge>,
    reply: Subject,
}

pub(super) struct Receiver {
    messages: Subscriber,
    outages: watch::Receiver<bool>,
}

impl Bridge {
    pub(super) async fn open(settings: Settings) -> io::Result<Arc<Bridge>> {
        let (opened, bridge) = oneshot::channel();
        thread::Builder::new().name("jazz-nats".to_owned()).spawn(move || {
            match Builder::new_current_thread().enable_all().build() {
                Ok(tokio) => tokio.block_on(Bridge::live(settings, opened)),
                Err(error) => drop(opened.send(Err(error))),
            }
        })?;
        bridge.await.map_err(io::Error::other)?
    }

    pub(super) fn is_closed(&self) -> bool {
        *self.events.outages.borrow()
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
    pub(super) fn refusals(&self) -> watch::Receiver<String> {
        let mut refusals = self.events.refusals.clone();
        refusals.mark_unchanged();
        refusals
    }

    /// Fails if the server refuses anything while `job` lasts.
    pub(super) async fn unless_refused<T>(
        &self,
        job: impl Future<Output = io::Result<T>>,
    ) -> io::Result<T> {
        let mut refusals = self.refusals();
        let job = async {
            let outcome = job.await;
            // Events take a way of their own, through another task.
            tokio::task::yield_now().await;
            outcome
        };
        if let Either::Right((outcome, _)) =
            future::select(pin!(refusals.changed()), pin!(job)).await
        {
            return outcome;
        }
        Err(refused(&refusals.borrow()))
    }

    pub(super) async fn inbox(self: &Arc<Bridge>) -> io::Result<Inbox> {
        let mut outages = self.events.outages.clone();
        outages.mark_unchanged();
        if self.client.connection_state() != State::Connected {
            return Err(outage());
        }
        let reply = Subject::from(self.client.new_inbox());
        let messages = self.client.subscribe(reply.clone()).await.map_err(io::Error::other)?;
        let sender = Sender { bridge: self.clone(), reply };
        Ok(Inbox { sender, receiver: Receiver { messages, outages } })
    }

    /// Waits until the server has dealt with all that came before. The client's own `flush` waits
    /// only for the socket.
    pub(super) async fn round_trip(self: &Arc<Bridge>) -> io::Result<()> {
        let Inbox { sender, mut receiver } = self.inbox().await?;
        sender.publish(sender.reply.clone(), Vec::new()).await?;
        let silent = |_| io::Error::other("NATS does not deliver to this client's inboxes");
        timeout(ROUND_TRIP_LIMIT, receiver.next()).await.map_err(silent)?.map(drop)
    }

    async fn live(settings: Settings, mut opened: oneshot::Sender<io::Result<Arc<Bridge>>>) {
        let connecting = client::connect(settings, Events::new);
        let (client, events) = match future::select(pin!(connecting), opened.cancellation()).await {
            Either::Left((Ok(connected), _)) => connected,
            Either::Left((Err(error), _)) => {
                let error = io::Error::other(format!("cannot connect to NATS: {error}"));
                return drop(opened.send(Err(error)));
            }
            Either::Right(_) => return,
        };
        let (_life, dropped) = oneshot::channel();
        let (tokio, spare) = (Handle::current(), Semaphore::new(pump::SPARE_BYTES));
        drop(opened.send(Ok(Arc::new(Bridge {
            client: client.clone(),
            tokio,
            spare,
            events,
            _life,
        }))));
        let _ = dropped.await;
        let _ = timeout(LINGER, client.flush()).await;
    }
}

impl Events {
    /// With the handler that feeds it.
    fn new() -> (Events, impl Fn(Event) + Send + Sync + 'static) {
        let (outage, outages) = watch::channel(false);
        let (refusal, refusals) = watch::channel(String::new());
        let on_event = move |event| match event {
            Event::Connected => {}
            Event::Disconnected => outage.send_modify(|_| ()),
            Event::Closed => outage.send_modify(|is_closed| *is_closed = true),
            _ => {
                tracing::warn!(%event, "the NATS client reports a problem");
                if let Event::ServerError(error) = event {
                    refusal.send_replace(error.to_string());
                }
            }
        };
        (Events { outages, refusals }, on_event)
    }
}

impl Sender {
    /// Every message names the inbox for replies, so the server tells us if nobody gets it.
    pub(super) async fn publish(&self, to: Subject, payload: Vec<u8>) -> io::Result<()> {
        let sent = self.bridge.client.publish_with_reply(to, self.reply.clone(), payload.into());
        sent.await.map_err(io::Error::other)
    }

    pub(super) fn max_payload(&self) -> usize {
        self.bridge.client.max_payload()
    }
}

impl Receiver {
    pub(super) async fn next(&mut self) -> io::Result<Message> {
        match future::select(self.messages.next(), pin!(self.outages.changed())).await {
            Either::Left((Some(message), _)) => Ok(message),
            _ => Err(outage()),
        }
    }
}

pub(super) fn refused(text: &str) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, format!("NATS refuses: {text}"))
}

fn outage() -> io::Error {
    io::Error::other("the connection to NATS is down")
}
