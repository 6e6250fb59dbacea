//! TCP, UDP and Unix sockets.
//!
//! A socket belongs to no runtime: it can be made anywhere, and is polled for whoever waits for it.
//! Any number of tasks may wait at once. Streams are [`AsyncRead`](futures::AsyncRead) and
//! [`AsyncWrite`](futures::AsyncWrite), and so are references to them, so share one in an `Arc` to
//! read and write from two tasks. Closing a stream shuts down its writing half.
//!
//! For an option that is not here, set it through [`AsFd`](std::os::fd::AsFd), as `socket2` does,
//! or beforehand and use `from_std`.
//!
//! # Errors
//! They are the operating system's, as for the same method in [`std::net`]. Writing to a broken
//! stream fails, and raises no `SIGPIPE`.
//!
//! # Cancel safety
//! Accepting, receiving, sending and a single read or write either happen at once and in full, or
//! not at all. So dropping one of those futures loses nothing. Connecting and looking a name up
//! can be given up at any time too.

mod accept;
mod address;
mod common;
mod happy_eyeballs;
mod probe;
mod resolver;
mod socket_file;
mod tcp;
mod udp;
mod unix;

pub use self::address::{ToSocketAddrs, lookup_host};
pub use self::tcp::{TcpListener, TcpStream};
pub use self::udp::UdpSocket;
pub use self::unix::{UnixDatagram, UnixListener, UnixStream};
