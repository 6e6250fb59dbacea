//! The kernel thread on which tokio runs a NATS client.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use async_nats::connection::State;
use async_nats::{Client, ConnectOptions, Event, Message, Subject, Subscriber};
use futures::channel::oneshot;
use futures::future::{self, Either};
use futures::{FutureExt, StreamExt};
use tokio::runtime::{Builder, Handle};
use tokio::sync::watch;
use tokio::time::timeout;

/// How long last messages may take to leave.
const LINGER: Duration = Duration::from_secs(1);
const ROUND_TRIP_LIMIT: Duration = Duration::from_secs(10);

/// The kernel thread ends when this is dropped.
pub(super) struct Bridge {
    pub(super) client: Client,
    tokio: Handle,
    /// Changes when the client loses its server. It is true once the client has given up.
    outages: watch::Receiver<bool>,
    _life: oneshot::Sender<()>,
}

/// A subject that only we subscribe to. It fails at the first outage, as that loses messages.
pub(super) struct Inbox {
    pub(super) sender: Sender,
    pub(super) receiver: Receiver,
}

pub(super) struct Sender {
    bridge: Arc<Bridge>,
    reply: Subject,
}

pub(super) struct Receiver {
    messages: Subscriber,
    outages: watch::Receiver<bool>,
}

impl Bridge {
    pub(super) async fn open(url: String, options: ConnectOptions) -> io::Result<Arc<Bridge>> {
        let (opened, bridge) = oneshot::channel();
        thread::Builder::new().name("jazz-nats".to_owned()).spawn(move || {
            match Builder::new_current_thread().enable_all().build() {
                Ok(tokio) => tokio.block_on(Bridge::live(&url, options, opened)),
                Err(error) => drop(opened.send(Err(error))),
            }
        })?;
        bridge.await.map_err(io::Error::other)?
    }

    pub(super) fn is_closed(&self) -> bool {
        *self.outages.borrow()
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

    pub(super) async fn inbox(self: &Arc<Bridge>) -> io::Result<Inbox> {
        let mut outages = self.outages.clone();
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

    async fn live(
        url: &str,
        options: ConnectOptions,
        mut opened: oneshot::Sender<io::Result<Arc<Bridge>>>,
    ) {
        let (outage, outages) = watch::channel(false);
        let options = options.event_callback(move |event| {
            match event {
                Event::Connected => {}
                Event::Disconnected => outage.send_modify(|_| ()),
                Event::Closed => outage.send_modify(|is_closed| *is_closed = true),
                _ => tracing::warn!(%event, "the NATS client reports a problem"),
            }
            future::ready(())
        });
        let urls: Vec<_> = url.split(',').map(|url| url.trim().to_owned()).collect();
        let connecting = pin!(options.connect(urls));
        let Either::Left((client, _)) = future::select(connecting, opened.cancellation()).await
        else {
            return;
        };
        let client = match client {
            Ok(client) => client,
            Err(error) => {
                let error = io::Error::other(format!("cannot connect to NATS: {error}"));
                return drop(opened.send(Err(error)));
            }
        };
        let (_life, dropped) = oneshot::channel();
        let bridge = Bridge { client: client.clone(), tokio: Handle::current(), outages, _life };
        drop(opened.send(Ok(Arc::new(bridge))));
        let _ = dropped.await;
        let _ = timeout(LINGER, client.flush()).await;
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

fn outage() -> io::Error {
    io::Error::other("the connection to NATS is down")
}
