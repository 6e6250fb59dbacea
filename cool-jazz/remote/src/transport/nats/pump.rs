//! A stream of bytes between two inboxes.
//!
//! Each message is a count of those before it, in eight bytes, and then some of the stream. One with
//! a count alone is the end. NATS may lose messages, so a gap breaks the connection.

use std::io;
use std::pin::pin;
use std::time::Duration;

use async_nats::{StatusCode, Subject};
use futures::future;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::bridge::{Inbox, Receiver, Sender};
use crate::transport::Connection;
use crate::transport::pipe::End;

const COUNT: usize = size_of::<u64>();
const MOST_BYTES: usize = 64 << 10;
/// How long the bytes that were written before a close may take to leave.
const LINGER: Duration = Duration::from_secs(1);

/// Starts to carry a connection to `peer`, on the current tokio runtime.
pub(super) fn start(
    inbox: Inbox,
    peer: Subject,
    name: String,
    on_end: impl FnOnce() + Send + 'static,
) -> Connection {
    let (near, far) = End::pair();
    tokio::spawn(async move {
        let pipes = [far.outgoing.clone(), far.incoming.clone()];
        let (from_near, to_near) = far.split();
        let mut sending = pin!(send(from_near, &inbox.sender, peer));
        let receiving = pin!(receive(inbox.receiver, to_near));
        let (outcome, _) = future::select(sending.as_mut(), receiving).await.factor_first();
        on_end();
        match outcome {
            // Only receiving meets this: our end has closed, and its last words have yet to leave.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
                let _ = tokio::time::timeout(LINGER, sending).await;
            }
            Err(error) => pipes.iter().for_each(|it| it.fail(io::Error::other(error.to_string()))),
            Ok(()) => {}
        }
    });
    Connection::new(near, name)
}

async fn send(mut from: impl AsyncRead + Unpin, sender: &Sender, to: Subject) -> io::Result<()> {
    let mut room = vec![0; sender.max_payload().saturating_sub(COUNT).clamp(1, MOST_BYTES)];
    for count in 0_u64.. {
        let length = from.read(&mut room).await?;
        sender.publish(to.clone(), [&count.to_le_bytes(), &room[..length]].concat()).await?;
        if length == 0 {
            break;
        }
    }
    Ok(())
}

async fn receive(mut receiver: Receiver, mut to: impl AsyncWrite + Unpin) -> io::Result<()> {
    for count in 0_u64.. {
        let message = receiver.next().await?;
        if message.status == Some(StatusCode::NO_RESPONDERS) {
            return Err(io::Error::other("the peer has left NATS"));
        }
        match message.payload.strip_prefix(&count.to_le_bytes()) {
            Some([]) => break,
            Some(bytes) => to.write_all(bytes).await?,
            None => return Err(io::Error::other("NATS lost or repeated a message")),
        }
    }
    Ok(())
}
