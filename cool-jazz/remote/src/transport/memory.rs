use std::io;
use std::sync::{Arc, Weak};

use futures::StreamExt;
use futures::channel::mpsc::{self, UnboundedSender};

use super::pipe::{End, Pipe};
use super::{Connection, Listener, Transport};
use crate::lock::Lock;

/// An address inside this process, for tests. Clones are the same address.
///
/// It needs no socket, so a link and a server can share a
/// [simulation](cool_jazz::Builder::simulate). Their probes keep that from ever stalling.
#[derive(Clone, Default)]
pub struct Memory(Arc<Lock<Place>>);

#[derive(Default)]
struct Place {
    listener: Option<UnboundedSender<Connection>>,
    pipes: Vec<Weak<Pipe>>,
}

impl Memory {
    /// An address at which nothing listens yet.
    pub fn new() -> Memory {
        Memory::default()
    }

    /// Breaks every connection made so far, and loses the bytes in them.
    pub fn cut(&self) {
        let pipes = std::mem::take(&mut self.0.lock().pipes);
        pipes.iter().filter_map(Weak::upgrade).for_each(|pipe| pipe.cut());
    }
}

impl Transport for Memory {
    async fn connect(&self) -> io::Result<Connection> {
        let (near, far) = End::pair();
        let mut place = self.0.lock();
        place.pipes.retain(|pipe| pipe.strong_count() > 0);
        place.pipes.extend([&near.incoming, &near.outgoing].map(Arc::downgrade));
        let listener = place.listener.clone();
        drop(place);
        let far = Connection::new(far, "memory");
        match listener.is_some_and(|listener| listener.unbounded_send(far).is_ok()) {
            true => Ok(Connection::new(near, "memory")),
            false => Err(io::Error::new(io::ErrorKind::ConnectionRefused, "nothing listens there")),
        }
    }

    async fn listen(&self) -> io::Result<Listener> {
        let mut place = self.0.lock();
        if place.listener.as_ref().is_some_and(|listener| !listener.is_closed()) {
            return Err(io::ErrorKind::AddrInUse.into());
        }
        let (listener, incoming) = mpsc::unbounded();
        place.listener = Some(listener);
        Ok(Listener::new(incoming.map(Ok), "memory"))
    }
}

impl std::fmt::Debug for Memory {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Memory")
    }
}
