use std::io::{self, Read};
use std::net::SocketAddr;
use std::os::fd::AsFd;

use super::address::{ToSocketAddrs, try_each};
use super::common::{listener, socket, stream};
use crate::{Async, sys};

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
        let listener = try_each(address.look_up()?, async |it| mio::net::TcpListener::bind(it));
        let listener = listener.await?;
        sys::lengthen_backlog(listener.as_fd())?;
        Ok(TcpListener::of(listener))
    }
}

impl TcpStream {
    /// Connects to the first of the addresses that accepts.
    pub async fn connect(address: impl ToSocketAddrs) -> io::Result<TcpStream> {
        try_each(address.look_up()?, TcpStream::connect_to).await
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
        self.0.watch.read_stream(buffer.len(), || self.0.get_ref().read(buffer))
    }
}
