//! A server's connections, of which each link has one.
//!
//! A link may give up a connection before the server notices. Its next one ends the old, and starts
//! only once no message of that can reach a mailbox.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::error::{Error, ErrorKind};
use crate::frame::{Attempt, LinkId};
use crate::lock::Lock;
use crate::session::{EndReason, Session};
use crate::waiters::Waiters;

const MAX_PEERS: usize = 16_384;

#[derive(Default)]
pub(super) struct Peers {
    state: Lock<State>,
    /// Woken when a delivery for an ended connection is over.
    waiters: Waiters,
}

#[derive(Default)]
struct State {
    /// With the number of the attempt that made each.
    sessions: BTreeMap<LinkId, (u64, Arc<Session>)>,
    /// The link of each message that is being put in a mailbox.
    delivering: Vec<LinkId>,
    is_closed: bool,
}

/// While this lives, the link's next connection waits.
pub(super) struct DeliveryGuard<'a> {
    peers: &'a Peers,
    link: LinkId,
    session: &'a Session,
}

impl Peers {
    /// Ends the link's earlier connection, and waits for its deliveries.
    pub(super) async fn replace_previous(&self, attempt: Attempt) -> Result<(), Error> {
        let earlier = self.state.lock().check(attempt)?;
        earlier.inspect(|session| replace(session));
        let is_clear = || (!self.state.lock().delivering.contains(&attempt.link)).then_some(());
        self.waiters.until(is_clear).await;
        Ok(())
    }

    /// Ends `session` if others have come first since [`Peers::replace_previous`].
    pub(super) fn insert(&self, attempt: Attempt, session: &Arc<Session>) {
        let mut state = self.state.lock();
        let earlier = state.check(attempt);
        if earlier.is_ok() {
            state.sessions.insert(attempt.link, (attempt.number, session.clone()));
        }
        drop(state);
        match earlier {
            Ok(earlier) => earlier.iter().for_each(|session| replace(session)),
            Err(error) => session.end(EndReason::Failed(error)),
        }
    }

    pub(super) fn remove(&self, link: LinkId, session: &Arc<Session>) {
        let sessions = &mut self.state.lock().sessions;
        if sessions.get(&link).is_some_and(|(_, current)| Arc::ptr_eq(current, session)) {
            sessions.remove(&link);
        }
    }

    /// `None` if the connection has ended.
    pub(super) fn begin_delivery<'a>(
        &'a self,
        link: LinkId,
        session: &'a Session,
    ) -> Option<DeliveryGuard<'a>> {
        self.state.lock().delivering.push(link);
        Some(DeliveryGuard { peers: self, link, session }).filter(|_| !session.is_ended())
    }

    pub(super) fn count(&self) -> usize {
        self.state.lock().sessions.len()
    }

    /// Takes no more connections, and gives those that there are.
    pub(super) fn close(&self) -> Vec<Arc<Session>> {
        self.state.lock().is_closed = true;
        self.state.walk(|state| &mut state.sessions, |_, (_, session)| session.clone()).collect()
    }

    pub(super) fn is_closed(&self) -> bool {
        self.state.lock().is_closed
    }
}

impl State {
    /// Gives the connection that `attempt` would replace.
    fn check(&self, attempt: Attempt) -> Result<Option<Arc<Session>>, Error> {
        match self.sessions.get(&attempt.link) {
            _ if self.is_closed => Err(Error::connection("the server has stopped")),
            Some((number, _)) if *number >= attempt.number => Err(replaced()),
            Some((_, session)) => Ok(Some(session.clone())),
            None if self.sessions.len() < MAX_PEERS => Ok(None),
            None => {
                let text = format!("a server takes at most {MAX_PEERS} links");
                Err(Error::new(ErrorKind::TooLarge, text))
            }
        }
    }
}

impl Drop for DeliveryGuard<'_> {
    fn drop(&mut self) {
        let mut state = self.peers.state.lock();
        let index = state.delivering.iter().position(|&link| link == self.link);
        state.delivering.swap_remove(index.expect("each delivery has its entry"));
        drop(state);
        if self.session.is_ended() {
            self.peers.waiters.wake();
        }
    }
}

fn replace(session: &Session) {
    session.end(EndReason::Failed(replaced()));
}

fn replaced() -> Error {
    Error::connection("the link has connected again")
}
