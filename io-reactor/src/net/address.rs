use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6};

use crate::host;

/// An address, or a name with a port: what [`std::net::ToSocketAddrs`] accepts.
///
/// Looking a name up is a blocking call. On a cool-jazz runtime the processor goes to other work
/// meanwhile. Under another executor it holds up the calling kernel thread.
pub trait ToSocketAddrs: Sealed {}

/// It is public only to seal the trait above.
pub trait Sealed {
    /// The address, if it is one that needs no looking up.
    fn literal(&self) -> Option<SocketAddr>;

    fn look_up(&self) -> io::Result<Vec<SocketAddr>> {
        Ok(self.literal().into_iter().collect())
    }
}

/// The addresses that `host`, such as `"localhost:80"`, stands for.
///
/// # Errors
/// If it is malformed, or the name is unknown.
pub async fn lookup_host(host: impl ToSocketAddrs) -> io::Result<impl Iterator<Item = SocketAddr>> {
    host.look_up().map(Vec::into_iter)
}

/// The first success of `attempt` with one of the addresses, or else its last error.
pub(super) async fn try_each<T, F: Future<Output = io::Result<T>>>(
    addresses: Vec<SocketAddr>,
    attempt: impl Fn(SocketAddr) -> F,
) -> io::Result<T> {
    let mut last = None;
    for address in addresses {
        match attempt(address).await {
            Ok(socket) => return Ok(socket),
            Err(error) => last = Some(error),
        }
    }
    Err(last.unwrap_or_else(no_address))
}

pub(super) fn first(address: &impl ToSocketAddrs) -> io::Result<SocketAddr> {
    match address.literal() {
        Some(literal) => Ok(literal),
        None => address.look_up()?.first().copied().ok_or_else(no_address),
    }
}

fn no_address() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, "there is no address to use")
}

fn resolve(
    literal: Option<SocketAddr>,
    name: impl std::net::ToSocketAddrs + std::fmt::Debug,
) -> io::Result<Vec<SocketAddr>> {
    if let Some(literal) = literal {
        return Ok(vec![literal]);
    }
    host::blocking(|| name.to_socket_addrs().map(Iterator::collect))
        .map_err(|error| io::Error::new(error.kind(), format!("cannot resolve {name:?}: {error}")))
}

macro_rules! literals {
    ($($address:ty),*) => {$(
        impl ToSocketAddrs for $address {}

        impl Sealed for $address {
            fn literal(&self) -> Option<SocketAddr> {
                Some((*self).into())
            }
        }
    )*};
}

macro_rules! names {
    ($($name:ty),*; $($pair:ty),*) => {$(
        impl ToSocketAddrs for $name {}

        impl Sealed for $name {
            fn literal(&self) -> Option<SocketAddr> {
                self.parse().ok()
            }

            fn look_up(&self) -> io::Result<Vec<SocketAddr>> {
                resolve(self.literal(), self)
            }
        }

        impl ToSocketAddrs for $pair {}

        impl Sealed for $pair {
            fn literal(&self) -> Option<SocketAddr> {
                Some(SocketAddr::new(self.0.parse().ok()?, self.1))
            }

            fn look_up(&self) -> io::Result<Vec<SocketAddr>> {
                resolve(self.literal(), self)
            }
        }
    )*};
}

literals!(SocketAddr, SocketAddrV4, SocketAddrV6, (IpAddr, u16), (Ipv4Addr, u16), (Ipv6Addr, u16));
names!(str, String; (&str, u16), (String, u16));

impl ToSocketAddrs for [SocketAddr] {}

impl Sealed for [SocketAddr] {
    fn literal(&self) -> Option<SocketAddr> {
        None
    }

    fn look_up(&self) -> io::Result<Vec<SocketAddr>> {
        Ok(self.to_vec())
    }
}

impl<T: ToSocketAddrs + ?Sized> ToSocketAddrs for &T {}

impl<T: Sealed + ?Sized> Sealed for &T {
    fn literal(&self) -> Option<SocketAddr> {
        (**self).literal()
    }

    fn look_up(&self) -> io::Result<Vec<SocketAddr>> {
        (**self).look_up()
    }
}
