use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6};

use super::resolver::Name;
use crate::sleep::checkpoint;

/// An address, or a name with a port: what [`std::net::ToSocketAddrs`] accepts.
///
/// A name is looked up on another kernel thread, so a timeout can end the wait. Up to 256 different
/// names are looked up at once, and further ones wait their turn.
pub trait ToSocketAddrs: Sealed {}

/// It is public only to seal the trait above.
pub trait Sealed {
    /// The address, if it is one that needs no looking up.
    fn literal(&self) -> Option<SocketAddr>;

    /// What it stands for, if it is no literal.
    fn target(&self) -> Target {
        Target::Addresses(Vec::new())
    }
}

/// It is public only for the trait above.
pub enum Target {
    Addresses(Vec<SocketAddr>),
    Name(Name),
}

/// The addresses that `host`, such as `"localhost:80"`, stands for.
///
/// # Errors
/// If it is malformed, or the name is unknown.
pub async fn lookup_host(host: impl ToSocketAddrs) -> io::Result<impl Iterator<Item = SocketAddr>> {
    all(&host).await.map(Vec::into_iter)
}

/// The future does not borrow `address`, which need not be `Sync`.
pub(super) fn all<A: ToSocketAddrs>(
    address: &A,
) -> impl Future<Output = io::Result<Vec<SocketAddr>>> + use<A> {
    let target =
        address.literal().map_or_else(|| address.target(), |it| Target::Addresses(vec![it]));
    async {
        checkpoint().await;
        match target {
            Target::Addresses(addresses) => Ok(addresses),
            Target::Name(name) => name.look_up().await,
        }
    }
}

/// The first success of `attempt` with one of the addresses, or else its last error.
pub(super) fn try_each<T>(
    addresses: Vec<SocketAddr>,
    attempt: impl Fn(SocketAddr) -> io::Result<T>,
) -> io::Result<T> {
    let mut last = None;
    for address in addresses {
        match attempt(address) {
            Ok(socket) => return Ok(socket),
            Err(error) => last = Some(error),
        }
    }
    Err(last.unwrap_or_else(no_address))
}

pub(super) fn no_address() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, "there is no address to use")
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

            fn target(&self) -> Target {
                Target::Name(Name::Joined(self.to_string()))
            }
        }

        impl ToSocketAddrs for $pair {}

        impl Sealed for $pair {
            fn literal(&self) -> Option<SocketAddr> {
                Some(SocketAddr::new(self.0.parse().ok()?, self.1))
            }

            fn target(&self) -> Target {
                Target::Name(Name::Pair(self.0.to_string(), self.1))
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

    fn target(&self) -> Target {
        Target::Addresses(self.to_vec())
    }
}

impl<T: ToSocketAddrs + ?Sized> ToSocketAddrs for &T {}

impl<T: Sealed + ?Sized> Sealed for &T {
    fn literal(&self) -> Option<SocketAddr> {
        (**self).literal()
    }

    fn target(&self) -> Target {
        (**self).target()
    }
}
