//! The ways in which a link reaches a server, and the trait for your own.

mod memory;
#[cfg(feature = "nats")]
mod nats;
mod pipe;
mod tcp;
#[cfg(feature = "tls")]
mod tls;
mod unix;

use std::pin::Pin;
use std::task::{Context, Poll};
use std::{fmt, io};

use futures::stream::BoxStream;
use futures::{AsyncRead, AsyncWrite, Stream, StreamExt};

pub use self::memory::Memory;
#[cfg(feature = "nats")]
pub use self::nats::Nats;
pub use self::tcp::Tcp;
#[cfg(feature = "tls")]
pub use self::tls::Tls;
pub use self::unix::Unix;

/// An address, and how to get a reliable, ordered stream of bytes to or from it. Framing, the token,
/// back-pressure, timeouts and reconnecting are built on top. Implement the methods as `async fn`.
pub trait Transport: Send + Sync + 'static {
    /// Makes one attempt to reach a server. The future is dropped if it takes too long.
    fn connect(&self) -> impl Future<Output = io::Result<Connection>> + Send;

    /// Starts to listen, until the listener is dropped.
    fn listen(&self) -> impl Future<Output = io::Result<Listener>> + Send;

    /// How many connections a link should keep, if the address stands for several servers. It gives
    /// each message to the least busy, so messages then keep no order. The default is 1.
    fn spread(&self) -> usize {
        1
    }
}

/// A stream of bytes of any type.
///
/// Its methods are called from several threads, one at a time and with preemption off, so they must
/// not block.
pub struct Connection {
    stream: Pin<Box<dyn Duplex>>,
    peer: String,
}

trait Duplex: AsyncRead + AsyncWrite + Send {}

impl<S: AsyncRead + AsyncWrite + Send> Duplex for S {}

impl Connection {
    /// Wraps `stream`. Errors and traces call its other end `peer`.
    pub fn new<S>(stream: S, peer: impl fmt::Display) -> Connection
    where
        S: AsyncRead + AsyncWrite + Send + 'static,
    {
        Connection { stream: Box::pin(stream), peer: peer.to_string() }
    }

    /// The name of its other end.
    pub fn peer(&self) -> &str {
        &self.peer
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        self.stream.as_mut().poll_read(cx, buf)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.stream.as_mut().poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream.as_mut().poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream.as_mut().poll_close(cx)
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Connection").field(&self.peer).finish()
    }
}

/// A stream of incoming connections. After an error, a server pauses briefly and asks again.
pub struct Listener {
    incoming: BoxStream<'static, io::Result<Connection>>,
    address: String,
}

impl Listener {
    /// Wraps `incoming`. [`Server::listen`](crate::Server::listen) returns `address`.
    pub fn new<S>(incoming: S, address: impl fmt::Display) -> Listener
    where
        S: Stream<Item = io::Result<Connection>> + Send + 'static,
    {
        Listener { incoming: incoming.boxed(), address: address.to_string() }
    }

    /// Where it listens.
    pub fn address(&self) -> &str {
        &self.address
    }
}

impl Stream for Listener {
    type Item = io::Result<Connection>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.incoming.poll_next_unpin(cx)
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Listener").field(&self.address).finish()
    }
}

/// Makes an error say what failed, and where.
fn error_context(action: &str, address: impl fmt::Debug) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("cannot {action} {address:?}: {error}"))
}
