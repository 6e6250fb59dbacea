use std::io;
use std::sync::{Arc, Weak};

use futures::StreamExt;
use futures::channel::mpsc::{self, UnboundedSender};

use super::pipe::{DuplexPipe, Pipe};
use super::{Connection, Listener, Transport};
use crate::lock::Lock;
use crate::pruned::PrunedList;

/// An address inside this process, for tests. Clones are the same address.
///
/// It needs no socket, so a link and a server can share a
/// [simulation](cool_jazz::Builder::simulate). Their probes keep that from ever stalling.
#[derive(Clone, Default)]
pub struct Memory(Arc<Lock<Endpoint>>);

#[derive(Default)]
struct Endpoint {
    listener: Option<UnboundedSender<Connection>>,
    pipes: PrunedList<Weak<Pipe>>,
}

impl Memory {
    /// An address at which nothing listens yet.
    pub fn new() -> Memory {
        Memory::default()
    }

    /// Breaks every connection made so far, and loses the bytes in them.
    pub fn cut(&self) {
        let pipes = self.0.lock().pipes.take();
        pipes.iter().filter_map(Weak::upgrade).for_each(|pipe| pipe.cut());
    }
}

impl Transport for Memory {
    async fn connect(&self) -> io::Result<Connection> {
        let (local, remote) = DuplexPipe::pair();
        let mut endpoint = self.0.lock();
        for pipe in [&local.incoming, &local.outgoing] {
            endpoint.pipes.push(Arc::downgrade(pipe), |pipe| pipe.strong_count() == 0);
        }
        let listener = endpoint.listener.clone();
        drop(endpoint);
        let remote = Connection::new(remote, "memory");
        match listener.is_some_and(|listener| listener.unbounded_send(remote).is_ok()) {
            true => Ok(Connection::new(local, "memory")),
            false => Err(io::Error::new(io::ErrorKind::ConnectionRefused, "nothing listens there")),
        }
    }

    async fn listen(&self) -> io::Result<Listener> {
        let mut endpoint = self.0.lock();
        if endpoint.listener.as_ref().is_some_and(|listener| !listener.is_closed()) {
            return Err(io::ErrorKind::AddrInUse.into());
        }
        let (listener, incoming) = mpsc::unbounded();
        endpoint.listener = Some(listener);
        Ok(Listener::new(incoming.map(Ok), "memory"))
    }
}

impl std::fmt::Debug for Memory {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Memory")
    }
}
