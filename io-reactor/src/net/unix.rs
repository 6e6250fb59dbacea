use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::net::{self, SocketAddr};
use std::path::Path;

use super::common::{datagram, listener, socket, stream};
use super::probe::wait_for_room;
use super::socket_file::bind_replacing;
use crate::sleep::{Backoff, checkpoint};
use crate::{Async, platform};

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
    /// Listens at `path`. The file stays after the listener is dropped, and the next `bind` replaces
    /// it. A socket that is still open, or any other kind of file, gives `AddrInUse`.
    pub fn bind(path: impl AsRef<Path>) -> io::Result<UnixListener> {
        bind_replacing(path.as_ref(), |path| mio::net::UnixListener::bind(path))
            .map(UnixListener::of)
    }
}

impl UnixStream {
    /// Connects to the listener at `path`. While that one's backlog is full, it tries again after
    /// pauses that grow from 1 ms to 32 ms, since the kernel has no event for it.
    pub async fn connect(path: impl AsRef<Path>) -> io::Result<UnixStream> {
        checkpoint().await;
        let mut backoff = Backoff::default();
        loop {
            match mio::net::UnixStream::connect(&path) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                stream => return stream.map(UnixStream::of),
            }
            backoff.pause().await;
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
    /// Receives at `path`. The file is treated as by [`UnixListener::bind`].
    pub fn bind(path: impl AsRef<Path>) -> io::Result<UnixDatagram> {
        bind_replacing(path.as_ref(), |path| mio::net::UnixDatagram::bind(path))
            .map(UnixDatagram::of)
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

    /// Sends a datagram to the socket at `path`. While that one's queue is full, it waits for room.
    pub async fn send_to(&self, bytes: &[u8], path: impl AsRef<Path>) -> io::Result<usize> {
        let (path, mut backoff) = (path.as_ref(), Backoff::default());
        // This socket's own events tell only of its own buffer. `None` means that the peer is full.
        let send = |socket: &mio::net::UnixDatagram| match socket.send_to(bytes, path) {
            Err(error)
                if error.kind() == io::ErrorKind::WouldBlock
                    && !platform::socket::is_send_buffer_full(socket.as_raw_fd())? =>
            {
                Ok(None)
            }
            sent => sent.map(Some),
        };
        loop {
            // The last write may have been held up by another peer.
            self.0.io.try_next_write();
            if let Some(length) = self.0.write_with(send).await? {
                return Ok(length);
            }
            // It fails for want of a descriptor, or for a reason that the next send reports.
            if wait_for_room(path).await.is_err() {
                backoff.pause().await;
            }
        }
    }
}
