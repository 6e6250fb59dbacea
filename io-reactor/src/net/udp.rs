use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;

use super::address::{ToSocketAddrs, all, no_address, try_each};
use super::common::{datagram, socket};
use crate::{Async, platform};

/// Sends and receives UDP datagrams.
pub struct UdpSocket(Async<mio::net::UdpSocket>);

socket!(UdpSocket, std::net::UdpSocket, SocketAddr);
datagram!(UdpSocket, SocketAddr);

impl UdpSocket {
    /// Binds to the first of the addresses that can be bound. With port 0 the system picks one.
    pub async fn bind(address: impl ToSocketAddrs) -> io::Result<UdpSocket> {
        try_each(all(&address).await?, mio::net::UdpSocket::bind).map(UdpSocket::of)
    }

    /// Sets where [`send`](Self::send) sends to, and receives only from there. If nobody listens
    /// there, a later call fails with `ConnectionRefused`.
    pub async fn connect(&self, address: impl ToSocketAddrs) -> io::Result<()> {
        try_each(all(&address).await?, |it| self.0.get_ref().connect(it))
    }

    /// Sends a datagram to the first address of `target`.
    pub async fn send_to(&self, bytes: &[u8], target: impl ToSocketAddrs) -> io::Result<usize> {
        let target = match target.literal() {
            Some(literal) => literal,
            None => all(&target).await?.first().copied().ok_or_else(no_address)?,
        };
        self.0.write_with(|socket| socket.send_to(bytes, target)).await
    }

    /// As [`recv_from`](Self::recv_from), but it leaves the datagram to be received.
    pub async fn peek_from(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.0.read_with(|socket| socket.peek_from(buffer)).await
    }

    /// How many datagrams the kernel has dropped at this socket, mostly because they came while its
    /// buffer was full. The count wraps around.
    pub fn dropped(&self) -> io::Result<u32> {
        platform::socket::drops(self.0.as_raw_fd())
    }

    /// Sets whether it may send to a broadcast address. The default is `false`.
    pub fn set_broadcast(&self, is_allowed: bool) -> io::Result<()> {
        self.0.get_ref().set_broadcast(is_allowed)
    }

    /// Joins a multicast group on the interface with that address, or on any if it is unspecified.
    pub fn join_multicast_v4(&self, group: Ipv4Addr, interface: Ipv4Addr) -> io::Result<()> {
        self.0.get_ref().join_multicast_v4(&group, &interface)
    }

    /// Joins a multicast group on the interface with that index, or on any if it is 0.
    pub fn join_multicast_v6(&self, group: &Ipv6Addr, interface: u32) -> io::Result<()> {
        self.0.get_ref().join_multicast_v6(group, interface)
    }
}
