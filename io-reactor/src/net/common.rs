//! What the socket types have in common. Each wraps an `Async` of mio's type of the same name.

/// Conversions and the local address.
macro_rules! socket {
    ($socket:ident, $std:ty, $address:ty) => {
        impl $socket {
            /// Takes over a socket of the standard library's, and makes it non-blocking.
            pub fn from_std(socket: $std) -> std::io::Result<$socket> {
                let socket = $crate::Async::new(mio::net::$socket::from_std(socket))?;
                socket.io.distrust_short_reads();
                Ok($socket(socket))
            }

            /// The standard library's socket, still non-blocking.
            pub fn into_std(self) -> $std {
                self.0.into_inner().into()
            }

            /// The address that it is bound to.
            pub fn local_addr(&self) -> std::io::Result<$address> {
                self.0.get_ref().local_addr()
            }

            fn of(socket: mio::net::$socket) -> $socket {
                $socket($crate::Async::of_nonblocking(socket))
            }
        }

        impl std::os::fd::AsFd for $socket {
            fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
                self.0.io.distrust_short_reads();
                self.0.as_fd()
            }
        }

        impl std::os::fd::AsRawFd for $socket {
            fn as_raw_fd(&self) -> std::os::fd::RawFd {
                std::os::fd::AsFd::as_fd(self).as_raw_fd()
            }
        }

        impl std::fmt::Debug for $socket {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.get_ref().fmt(f)
            }
        }
    };
}

macro_rules! listener {
    ($listener:ident, $stream:ident, $address:ty) => {
        impl $listener {
            /// Waits for the next connection, and gives it with the address of its other end.
            ///
            /// It outlasts every error that leaves the socket listening, such as a connection that
            /// broke or was forbidden, or the process being out of descriptors. It logs a warning
            /// with `tracing`, and tries again after pauses that grow from 1 ms to 32 ms.
            ///
            /// # Errors
            /// If the socket does not listen, as after it has been shut down.
            pub async fn accept(&self) -> std::io::Result<($stream, $address)> {
                let (stream, peer) = super::accept::with_retries(&self.0, |it| it.accept()).await?;
                Ok(($stream::of(stream), peer))
            }
        }
    };
}

/// The type has a method `read_now`.
macro_rules! stream {
    ($stream:ident, $address:ty) => {
        impl $stream {
            /// The address of the other end.
            pub fn peer_addr(&self) -> std::io::Result<$address> {
                self.0.get_ref().peer_addr()
            }

            /// Shuts down reading, writing or both, which also ends the waits for that.
            pub fn shutdown(&self, how: std::net::Shutdown) -> std::io::Result<()> {
                self.0.get_ref().shutdown(how).inspect(|()| self.0.io.wake_writers())
            }
        }

        stream!(traits for $stream);
        stream!(traits for &$stream);
    };
    (traits for $stream:ty) => {
        const _: () = {
            use std::io::{self, IoSlice, IoSliceMut, Read};
            use std::os::fd::AsRawFd;
            use std::pin::Pin;
            use std::task::{Context, Poll};

            use $crate::readiness::Direction;
            use $crate::platform::socket::{send, send_vectored};

            impl futures::AsyncRead for $stream {
                #[inline]
                fn poll_read(
                    self: Pin<&mut Self>,
                    cx: &mut Context<'_>,
                    buffer: &mut [u8],
                ) -> Poll<io::Result<usize>> {
                    self.0.poll_shared(Direction::Read, cx, |_| self.read_now(buffer))
                }

                fn poll_read_vectored(
                    self: Pin<&mut Self>,
                    cx: &mut Context<'_>,
                    buffers: &mut [IoSliceMut<'_>],
                ) -> Poll<io::Result<usize>> {
                    self.0.poll_shared(Direction::Read, cx, |mut it| it.read_vectored(buffers))
                }
            }

            impl futures::AsyncWrite for $stream {
                #[inline]
                fn poll_write(
                    self: Pin<&mut Self>,
                    cx: &mut Context<'_>,
                    bytes: &[u8],
                ) -> Poll<io::Result<usize>> {
                    self.0.poll_shared(Direction::Write, cx, |it| send(it.as_raw_fd(), bytes))
                }

                fn poll_write_vectored(
                    self: Pin<&mut Self>,
                    cx: &mut Context<'_>,
                    parts: &[IoSlice<'_>],
                ) -> Poll<io::Result<usize>> {
                    let fd = self.0.as_raw_fd();
                    self.0.poll_shared(Direction::Write, cx, |_| send_vectored(fd, parts))
                }

                fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
                    Poll::Ready(Ok(()))
                }

                fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
                    Poll::Ready(match self.shutdown(std::net::Shutdown::Write) {
                        Err(error) if error.kind() == io::ErrorKind::NotConnected => Ok(()),
                        result => result,
                    })
                }
            }
        };
    };
}

macro_rules! datagram {
    ($socket:ident, $address:ty) => {
        impl $socket {
            /// The address that it is connected to.
            pub fn peer_addr(&self) -> std::io::Result<$address> {
                self.0.get_ref().peer_addr()
            }

            /// Waits for a datagram, and gives its length and its sender. As in `std`, what does
            /// not fit into `buffer` is discarded, so a full buffer may mean a longer datagram.
            pub async fn recv_from(&self, buffer: &mut [u8]) -> std::io::Result<(usize, $address)> {
                self.0.read_with(|socket| socket.recv_from(buffer)).await
            }

            /// As [`recv_from`](Self::recv_from), without the sender.
            pub async fn recv(&self, buffer: &mut [u8]) -> std::io::Result<usize> {
                self.0.read_with(|socket| socket.recv(buffer)).await
            }

            /// Sends a datagram to the address that it is connected to.
            pub async fn send(&self, bytes: &[u8]) -> std::io::Result<usize> {
                self.0.write_with(|socket| socket.send(bytes)).await
            }
        }
    };
}

pub(super) use {datagram, listener, socket, stream};
