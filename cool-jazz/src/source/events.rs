//! The sources for sockets and signals, and which of their errors are passing.

use std::io;
use std::net::SocketAddr;
use std::os::unix;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};

use super::Source;
use crate::io::{Signal, Signals};
use crate::net::{TcpListener, TcpStream, UdpSocket, UnixDatagram, UnixListener, UnixStream};

const LONGEST_UDP_DATAGRAM: usize = 1 << 16;
/// More than a sender's buffer holds by default.
const LONGEST_UNIX_DATAGRAM: usize = 1 << 18;

/// How long to wait for descriptors, memory or permission, whose return has no event.
const SHORTAGE_PAUSE: Duration = Duration::from_millis(20);

/// A source that gives what `$read` gives, again and again.
macro_rules! repeat {
    ($state:ident => $read:expr, $denial:expr) => {
        surviving(
            $denial,
            stream::unfold($state, |#[allow(unused_mut)] mut $state| async move {
                Some(($read, $state))
            }),
        )
    };
}

/// What `EACCES` means for a kind of socket.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Denial {
    Lasts,
    /// It is also how IPv6 reports that a firewall has rejected an earlier send.
    MayPass,
}

/// Each datagram, with its sender. Pass an `Arc` to send on the same socket.
///
/// Reports that an earlier send went unheard do not end the source. After one that it was
/// prohibited, the source pauses for 20 ms.
pub fn datagrams(socket: impl Into<Arc<UdpSocket>>) -> Source<(Vec<u8>, SocketAddr)> {
    let it = (socket.into(), vec![0; LONGEST_UDP_DATAGRAM]);
    repeat!(
        it => it.0.recv_from(&mut it.1).await.map(|(n, from)| (it.1[..n].to_vec(), from)),
        Denial::MayPass
    )
}

/// As [`datagrams`], for a Unix socket. Datagrams are cut off after 256 KiB.
pub fn unix_datagrams(
    socket: impl Into<Arc<UnixDatagram>>,
) -> Source<(Vec<u8>, unix::net::SocketAddr)> {
    let it = (socket.into(), vec![0; LONGEST_UNIX_DATAGRAM]);
    repeat!(
        it => it.0.recv_from(&mut it.1).await.map(|(n, from)| (it.1[..n].to_vec(), from)),
        Denial::Lasts
    )
}

/// Each accepted connection, with the address of its other end.
///
/// A connection that breaks before it is accepted is skipped. While the process is out of
/// descriptors, connections stay in the backlog, and the source tries again every 20 ms.
pub fn connections(listener: impl Into<Arc<TcpListener>>) -> Source<(TcpStream, SocketAddr)> {
    let listener = listener.into();
    repeat!(listener => listener.accept().await, Denial::Lasts)
}

/// As [`connections`], for a Unix socket.
pub fn unix_connections(
    listener: impl Into<Arc<UnixListener>>,
) -> Source<(UnixStream, unix::net::SocketAddr)> {
    let listener = listener.into();
    repeat!(listener => listener.accept().await, Denial::Lasts)
}

/// Each of `signals` that reaches the process from now on; see [`Signals`].
///
/// # Errors
/// As [`Signals::new`].
pub fn signals(signals: impl IntoIterator<Item = Signal>) -> io::Result<Source<Signal>> {
    Ok(Source(Signals::new(signals)?.boxed()))
}

/// Leaves out the errors after which the socket still works.
fn surviving<E: Send + 'static>(
    denial: Denial,
    events: impl futures::Stream<Item = io::Result<E>> + Send + 'static,
) -> Source<E> {
    use libc::*;
    let events = events.map_ok(Some).or_else(move |error| async move {
        match error.raw_os_error().unwrap_or(0) {
            EMFILE | ENFILE | ENOBUFS | ENOMEM => crate::time::sleep(SHORTAGE_PAUSE).await,
            EACCES if denial == Denial::MayPass => crate::time::sleep(SHORTAGE_PAUSE).await,
            ECONNABORTED | ECONNREFUSED | ECONNRESET | EHOSTDOWN | EHOSTUNREACH | EMSGSIZE
            | ENETDOWN | ENETUNREACH | ENONET | ENOPROTOOPT | EPROTO | ETIMEDOUT => {}
            _ => return Err(error),
        }
        tracing::debug!(%error, "a source goes on");
        Ok(None)
    });
    Source(events.try_filter_map(|event| std::future::ready(Ok(event))).boxed())
}
