//! A stream of bytes between two inboxes.
//!
//! Each message is a count of those before it, in eight bytes, and then some of the stream. One with
//! a count alone is the end. NATS may lose messages, so a gap breaks the connection.

use std::io;
use std::pin::pin;
use std::time::Duration;

use async_nats::{StatusCode, Subject};
use futures::channel::mpsc;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, StreamExt, future};
use tokio::sync::Semaphore;

use super::client_thread::{Inbox, Receiver, Sender};
use crate::transport::Connection;
use crate::transport::pipe::DuplexPipe;

const SEQUENCE_LEN: usize = size_of::<u64>();
const MAX_CHUNK: usize = 64 << 10;
/// NATS has no back-pressure, so what comes is queued. A connection may always queue this much,
/// which is more than the default window lets a peer send.
const OWN_BUFFER: usize = 1 << 20;
/// It may take this much more, out of what all the connections of a client share.
const MAX_SHARED_BUFFER: usize = 64 << 20;
/// What a queued message counts for beside its bytes.
const MESSAGE_COST: usize = 128;
/// How long the bytes that were written before a close may take to leave.
const LINGER: Duration = Duration::from_secs(1);

/// Starts to carry a connection to `peer`, on the current tokio runtime.
pub(super) fn start(
    inbox: Inbox,
    peer: Subject,
    name: String,
    on_end: impl FnOnce() + Send + 'static,
) -> Connection {
    let (local, remote) = DuplexPipe::pair();
    tokio::spawn(async move {
        let pipes = [remote.outgoing.clone(), remote.incoming.clone()];
        let (from_local, to_local) = remote.split();
        let mut sending = pin!(send(from_local, &inbox.sender, peer));
        let receiving =
            pin!(receive(inbox.receiver, &inbox.sender.client_thread.shared_buffer, to_local));
        let (outcome, _) = future::select(sending.as_mut(), receiving).await.factor_first();
        on_end();
        match outcome {
            // Only receiving meets this: our end has closed, and its last bytes have yet to leave.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
                let _ = tokio::time::timeout(LINGER, sending).await;
            }
            Err(error) => pipes.iter().for_each(|it| it.fail(io::Error::other(error.to_string()))),
            Ok(()) => {}
        }
    });
    Connection::new(local, name)
}

async fn send(mut from: impl AsyncRead + Unpin, sender: &Sender, to: Subject) -> io::Result<()> {
    let mut buf = vec![0; sender.max_payload().saturating_sub(SEQUENCE_LEN).clamp(1, MAX_CHUNK)];
    for sequence in 0_u64.. {
        let length = from.read(&mut buf).await?;
        sender.publish(to.clone(), [&sequence.to_le_bytes(), &buf[..length]].concat()).await?;
        if length == 0 {
            break;
        }
    }
    Ok(())
}

async fn receive(
    mut receiver: Receiver,
    shared_buffer: &Semaphore,
    mut to: impl AsyncWrite + Unpin,
) -> io::Result<()> {
    let [own, share] = [OWN_BUFFER, MAX_SHARED_BUFFER].map(Semaphore::new);
    let reserve = |bytes: &[u8]| {
        let cost = u32::try_from(bytes.len() + MESSAGE_COST).ok()?;
        let borrowed = || {
            Some((
                share.try_acquire_many(cost).ok()?,
                Some(shared_buffer.try_acquire_many(cost).ok()?),
            ))
        };
        own.try_acquire_many(cost).ok().map(|own| (own, None)).or_else(borrowed)
    };
    let (queue, mut queued) = mpsc::unbounded();
    let fill = async move {
        for sequence in 0_u64.. {
            let bytes = next_bytes(&mut receiver, sequence).await;
            let Some(permits) = reserve(bytes.as_deref().unwrap_or_default()) else {
                return Err(io::Error::other("more came over NATS than may wait to be read"));
            };
            let is_last = !bytes.as_ref().is_ok_and(|bytes| !bytes.is_empty());
            if queue.unbounded_send((bytes, permits)).is_err() || is_last {
                break;
            }
        }
        Ok(())
    };
    // An error waits behind the bytes that came before it.
    let drain = async {
        while let Some((bytes, _permits)) = queued.next().await {
            to.write_all(&bytes?).await?;
        }
        Ok(())
    };
    // With a budget it would fall behind the client, whose own queue counts only messages.
    future::try_join(tokio::task::unconstrained(fill), drain).await.map(drop)
}

/// They are empty at the end.
async fn next_bytes(receiver: &mut Receiver, sequence: u64) -> io::Result<Vec<u8>> {
    let message = receiver.next().await?;
    if message.status == Some(StatusCode::NO_RESPONDERS) {
        return Err(io::Error::other("the peer has left NATS"));
    }
    let bytes = message.payload.strip_prefix(&sequence.to_le_bytes()).map(Vec::from);
    bytes.ok_or_else(|| io::Error::other("NATS lost or repeated a message"))
}
