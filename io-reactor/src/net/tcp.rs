use std::io::{self, Read};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use super::address::{ToSocketAddrs, all, try_each};
use super::common::{listener, socket, stream};
use super::happy_eyeballs::first_success;
use crate::{Async, platform};

/// Accepts TCP connections.
pub struct TcpListener(Async<mio::net::TcpListener>);

/// A TCP connection.
pub struct TcpStream(Async<mio::net::TcpStream>);

socket!(TcpListener, std::net::TcpListener, SocketAddr);
listener!(TcpListener, TcpStream, SocketAddr);
socket!(TcpStream, std::net::TcpStream, SocketAddr);
stream!(TcpStream, SocketAddr);

impl TcpListener {
    /// Listens on the first of the addresses that can be bound, with `SO_REUSEADDR` and the longest
    /// backlog that the system allows. With port 0 the system picks one.
    pub async fn bind(address: impl ToSocketAddrs) -> io::Result<TcpListener> {
        let listener = try_each(all(&address).await?, mio::net::TcpListener::bind)?;
        platform::socket::lengthen_backlog(listener.as_raw_fd())?;
        Ok(TcpListener::of(listener))
    }
}

impl TcpStream {
    /// Connects to whichever of the addresses accepts first.
    ///
    /// They are tried in order, with IPv4 and IPv6 taking turns. The next attempt starts when one
    /// fails or after 250 ms, and the earlier ones go on, as in RFC 8305.
    pub async fn connect(address: impl ToSocketAddrs) -> io::Result<TcpStream> {
        first_success(all(&address).await?, TcpStream::connect_to).await
    }

    /// Waits for bytes, and copies them without taking them.
    pub async fn peek(&self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read_with(|stream| stream.peek(buffer)).await
    }

    /// With `true`, small writes are sent at once instead of being gathered. The default is `false`.
    pub fn set_nodelay(&self, nodelay: bool) -> io::Result<()> {
        self.0.get_ref().set_nodelay(nodelay)
    }

    /// Whether small writes are sent at once.
    pub fn nodelay(&self) -> io::Result<bool> {
        self.0.get_ref().nodelay()
    }

    async fn connect_to(address: SocketAddr) -> io::Result<TcpStream> {
        let stream = TcpStream::of(mio::net::TcpStream::connect(address)?);
        let outcome = stream.0.write_with(|stream| match stream.peer_addr() {
            Ok(_) => Ok(()),
            Err(_) => Err(stream.take_error()?.unwrap_or(io::ErrorKind::WouldBlock.into())),
        });
        outcome.await?;
        Ok(stream)
    }

    #[inline]
    fn read_now(&self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.io.read_stream(buffer.len(), || self.0.get_ref().read(buffer))
    }
}
