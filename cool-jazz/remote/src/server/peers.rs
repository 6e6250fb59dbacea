//! A server's connections, of which each link has one.
//!
//! A link may give up a connection before the server notices. Its next one ends the old, and starts
//! only once no message of that can reach a mailbox.

use std::collections::HashMap;
use std::sync::Arc;

use crate::error::{Error, ErrorKind};
use crate::lock::Lock;
use crate::waiters::Waiters;
use crate::wire::frame::{Attempt, LinkId};
use crate::wire::{Ending, Wire};

const MOST_PEERS: usize = 16_384;

#[derive(Default)]
pub(super) struct Peers {
    state: Lock<State>,
    /// Woken when a delivery for an ended connection is over.
    successors: Waiters,
}

#[derive(Default)]
struct State {
    /// With the number of the attempt that made each.
    wires: HashMap<LinkId, (u64, Arc<Wire>)>,
    /// The link of each message that is being put in a mailbox.
    delivering: Vec<LinkId>,
    is_closed: bool,
}

/// While this lives, the link's next connection waits.
pub(super) struct Delivery<'a> {
    peers: &'a Peers,
    link: LinkId,
    wire: &'a Wire,
}

impl Peers {
    /// Ends the link's earlier connection, and waits for its deliveries.
    pub(super) async fn make_way(&self, attempt: Attempt) -> Result<(), Error> {
        let earlier = self.state.lock().check(attempt)?;
        earlier.inspect(|wire| replace(wire));
        let is_clear = || (!self.state.lock().delivering.contains(&attempt.link)).then_some(());
        self.successors.until(is_clear).await;
        Ok(())
    }

    /// Ends `wire` if others have come first since its way was made.
    pub(super) fn insert(&self, attempt: Attempt, wire: &Arc<Wire>) {
        let mut state = self.state.lock();
        let earlier = state.check(attempt);
        if earlier.is_ok() {
            state.wires.insert(attempt.link, (attempt.number, wire.clone()));
        }
        drop(state);
        match earlier {
            Ok(earlier) => earlier.iter().for_each(|wire| replace(wire)),
            Err(error) => wire.end(Ending::Failed(error)),
        }
    }

    pub(super) fn remove(&self, link: LinkId, wire: &Arc<Wire>) {
        let wires = &mut self.state.lock().wires;
        if wires.get(&link).is_some_and(|(_, current)| Arc::ptr_eq(current, wire)) {
            wires.remove(&link);
        }
    }

    /// `None` if the connection has ended.
    pub(super) fn begin_delivery<'a>(
        &'a self,
        link: LinkId,
        wire: &'a Wire,
    ) -> Option<Delivery<'a>> {
        self.state.lock().delivering.push(link);
        Some(Delivery { peers: self, link, wire }).filter(|_| !wire.is_ended())
    }

    pub(super) fn count(&self) -> usize {
        self.state.lock().wires.len()
    }

    /// Takes no more connections, and gives those that there are.
    pub(super) fn close(&self) -> Vec<Arc<Wire>> {
        let mut state = self.state.lock();
        state.is_closed = true;
        state.wires.values().map(|(_, wire)| wire.clone()).collect()
    }

    pub(super) fn is_closed(&self) -> bool {
        self.state.lock().is_closed
    }
}

impl State {
    /// Gives the connection that `attempt` would replace.
    fn check(&self, attempt: Attempt) -> Result<Option<Arc<Wire>>, Error> {
        match self.wires.get(&attempt.link) {
            _ if self.is_closed => Err(Error::connection("the server has stopped")),
            Some((number, _)) if *number >= attempt.number => Err(replaced()),
            Some((_, wire)) => Ok(Some(wire.clone())),
            None if self.wires.len() < MOST_PEERS => Ok(None),
            None => {
                let text = format!("a server takes at most {MOST_PEERS} links");
                Err(Error::new(ErrorKind::TooLarge, text))
            }
        }
    }
}

impl Drop for Delivery<'_> {
    fn drop(&mut self) {
        let mut state = self.peers.state.lock();
        let index = state.delivering.iter().position(|&link| link == self.link);
        state.delivering.swap_remove(index.expect("each delivery has its entry"));
        drop(state);
        if self.wire.is_ended() {
            self.peers.successors.wake();
        }
    }
}

fn replace(wire: &Wire) {
    wire.end(Ending::Failed(replaced()));
}

fn replaced() -> Error {
    Error::connection("the link has connected again")
}
