use std::io::{self, Read};
use std::os::unix::net::{self, SocketAddr};
use std::path::Path;

use super::common::{datagram, listener, socket, stream};
use crate::{Async, host};

/// Accepts connections at a path.
pub struct UnixListener(Async<mio::net::UnixListener>);

/// A connection to another process of this machine.
pub struct UnixStream(Async<mio::net::UnixStream>);

/// Sends and receives datagrams within this machine.
pub struct UnixDatagram(Async<mio::net::UnixDatagram>);

socket!(UnixListener, net::UnixListener, SocketAddr);
listener!(UnixListener, UnixStream, SocketAddr);
socket!(UnixStream, net::UnixStream, SocketAddr);
stream!(UnixStream, SocketAddr);
socket!(UnixDatagram, net::UnixDatagram, SocketAddr);
datagram!(UnixDatagram, SocketAddr);

impl UnixListener {
    /// Listens at `path`, which must not exist. The file stays after the listener is dropped.
    pub fn bind(path: impl AsRef<Path>) -> io::Result<UnixListener> {
        mio::net::UnixListener::bind(path).map(UnixListener::of)
    }
}

impl UnixStream {
    /// Connects to the listener at `path`. While that one's backlog is full it is a blocking call,
    /// as [looking up a name](super::ToSocketAddrs) is, since the kernel has no event for it.
    pub async fn connect(path: impl AsRef<Path>) -> io::Result<UnixStream> {
        match mio::net::UnixStream::connect(&path) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                UnixStream::from_std(host::blocking(|| net::UnixStream::connect(path))?)
            }
            stream => stream.map(UnixStream::of),
        }
    }

    /// Two streams that are connected to each other.
    pub fn pair() -> io::Result<(UnixStream, UnixStream)> {
        mio::net::UnixStream::pair().map(|(a, b)| (UnixStream::of(a), UnixStream::of(b)))
    }

    /// A short read proves nothing here: it also stops at a passed descriptor.
    fn read_now(&self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.get_ref().read(buffer)
    }
}

impl UnixDatagram {
    /// Receives at `path`, which must not exist. The file stays after the socket is dropped.
    pub fn bind(path: impl AsRef<Path>) -> io::Result<UnixDatagram> {
        mio::net::UnixDatagram::bind(path).map(UnixDatagram::of)
    }

    /// A socket with no address, to send from.
    pub fn unbound() -> io::Result<UnixDatagram> {
        mio::net::UnixDatagram::unbound().map(UnixDatagram::of)
    }

    /// Two sockets that are connected to each other.
    pub fn pair() -> io::Result<(UnixDatagram, UnixDatagram)> {
        mio::net::UnixDatagram::pair().map(|(a, b)| (UnixDatagram::of(a), UnixDatagram::of(b)))
    }

    /// Sets where [`send`](Self::send) sends to, and receives only from there.
    pub fn connect(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.0.get_ref().connect(path)
    }

    /// Sends a datagram to the socket at `path`. While that one's queue is full it keeps trying,
    /// which takes a CPU, since the kernel reports room only to a [connected](Self::connect) sender.
    pub async fn send_to(&self, bytes: &[u8], path: impl AsRef<Path>) -> io::Result<usize> {
        self.0.write_with(|socket| socket.send_to(bytes, &path)).await
    }
}
