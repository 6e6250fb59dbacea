//! The sources for sockets and signals, and which of their errors are transient.

use std::io;
use std::net::SocketAddr;
use std::os::unix;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};

use super::Source;
use crate::io::{Signal, Signals};
use crate::net::{TcpListener, TcpStream, UdpSocket, UnixDatagram, UnixListener, UnixStream};

const MAX_UDP_DATAGRAM: usize = 1 << 16;
/// A kernel with pages of 4 KiB can send just over 4 MiB. But only past 32 MiB does glibc always map
/// fresh pages, which take no memory until they are written to.
const UNIX_DATAGRAM_ROOM: usize = 33 << 20;

/// How long to wait for descriptors, memory or permission, whose return has no event.
const SHORTAGE_PAUSE: Duration = Duration::from_millis(20);

/// A stream that gives what `$read` gives, again and again.
macro_rules! repeat {
    ($state:ident => $read:expr) => {
        stream::unfold(
            $state,
            |#[allow(unused_mut)] mut $state| async move { Some(($read, $state)) },
        )
    };
}

/// What `EACCES`, `EPERM` and `EOPNOTSUPP` mean for a kind of socket.
#[derive(Clone, Copy, PartialEq, Eq)]
enum DeniedError {
    Permanent,
    /// They may report that a firewall or a router has rejected an earlier send.
    MayBeTransient,
}

/// Each datagram, with its sender. Pass an `Arc` to send on the same socket, or to ask it how many
/// the kernel has [dropped](UdpSocket::dropped).
///
/// Reports that an earlier send went unheard do not end the source. After one that it was
/// prohibited, the source pauses for 20 ms.
pub fn datagrams(socket: impl Into<Arc<UdpSocket>>) -> Source<(Vec<u8>, SocketAddr)> {
    let it = (socket.into(), vec![0; MAX_UDP_DATAGRAM]);
    let datagrams = repeat!(it => {
        it.0.recv_from(&mut it.1).await.map(|(n, from)| Some((it.1[..n].to_vec(), from)))
    });
    skip_transient(DeniedError::MayBeTransient, datagrams)
}

/// As [`datagrams`], for a Unix socket. No datagram is cut short: one of 33 MiB or more, which only
/// a kernel with large pages can send, is [counted](super::SourceHandle::refused) instead.
pub fn unix_datagrams(
    socket: impl Into<Arc<UnixDatagram>>,
) -> Source<(Vec<u8>, unix::net::SocketAddr)> {
    let it = (socket.into(), vec![0; UNIX_DATAGRAM_ROOM]);
    let datagrams = repeat!(it => {
        let received = it.0.recv_from(&mut it.1).await;
        received.map(|(n, from)| (n < it.1.len()).then(|| (it.1[..n].to_vec(), from)))
    });
    skip_transient(DeniedError::Permanent, datagrams)
}

/// Each connection that [`TcpListener::accept`] gives, with the address of its other end.
pub fn connections(listener: impl Into<Arc<TcpListener>>) -> Source<(TcpStream, SocketAddr)> {
    let listener = listener.into();
    Source(repeat!(listener => listener.accept().await.map(Some)).boxed())
}

/// As [`connections`], for a Unix socket.
pub fn unix_connections(
    listener: impl Into<Arc<UnixListener>>,
) -> Source<(UnixStream, unix::net::SocketAddr)> {
    let listener = listener.into();
    Source(repeat!(listener => listener.accept().await.map(Some)).boxed())
}

/// Each of `signals` that reaches the process from now until the source ends; see [`Signals`].
///
/// # Errors
/// As [`Signals::new`].
pub fn signals(signals: impl IntoIterator<Item = Signal>) -> io::Result<Source<Signal>> {
    Ok(skip_transient(DeniedError::Permanent, Signals::new(signals)?.map_ok(Some)))
}

/// Leaves out the errors after which the descriptor still works.
fn skip_transient<E: Send + 'static>(
    denial: DeniedError,
    events: impl futures::Stream<Item = io::Result<Option<E>>> + Send + 'static,
) -> Source<E> {
    use crate::platform::errno::*;
    let events = events.map_ok(Some).or_else(move |error| async move {
        match error.raw_os_error() {
            // An error with no number says that the reactor lacks descriptors or memory.
            None | Some(ENOBUFS | ENOMEM) => crate::time::sleep(SHORTAGE_PAUSE).await,
            Some(EACCES | EPERM | EOPNOTSUPP) if denial == DeniedError::MayBeTransient => {
                crate::time::sleep(SHORTAGE_PAUSE).await
            }
            Some(
                ECONNABORTED | ECONNREFUSED | ECONNRESET | EHOSTDOWN | EHOSTUNREACH | EMSGSIZE
                | ENETDOWN | ENETUNREACH | ENONET | ENOPROTOOPT | EPROTO | ETIMEDOUT,
            ) => {}
            _ => return Err(error),
        }
        tracing::debug!(%error, "a source goes on");
        Ok(None)
    });
    Source(events.try_filter_map(|event| std::future::ready(Ok(event))).boxed())
}
