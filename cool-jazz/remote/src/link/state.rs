//! What a link's threads share: its imports, its connections, and a route for each pair of them.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Poll, Waker};

use cool_jazz::{Handle, JoinHandle};
use futures::future::AbortHandle;

use crate::budget::{Budget, CHANNEL_COST, Charge};
use crate::config::Config;
use crate::error::Error;
use crate::frame::{Frame, PART};
use crate::lock::Lock;
use crate::options::{Urgency, UrgencyKey};
use crate::pruned::PrunedList;
use crate::reply::Caller;
use crate::session::{CREDIT_BYTES, CREDIT_MESSAGES, EndReason, Session};
use crate::waiters::Waiters;

pub(super) struct Shared {
    pub(super) runtime: Handle,
    pub(super) config: Config,
    pub(super) budget: Arc<Budget>,
    pub(super) state: Lock<State>,
    waiters: Waiters,
    pub(super) dialer: AbortHandle,
    /// The tasks that decode large answers.
    pub(super) decoders: Lock<PrunedList<JoinHandle<()>>>,
}

#[derive(Default)]
pub(super) struct State {
    /// By channel, which is the same on every connection.
    pub(super) imports: BTreeMap<u64, Import>,
    pub(super) peers: BTreeMap<u64, Peer>,
    /// By channel: whoever waits for an import to be opened, and later its thread for credit.
    pub(super) senders: BTreeMap<u64, Waker>,
    /// How many imports have no open route.
    down: usize,
    pub(super) last_error: Option<Error>,
    pub(super) lost: u64,
    /// The `Link` has been dropped.
    pub(super) is_dropped: bool,
    /// It was dropped by `close`.
    pub(super) is_closing: bool,
    last_id: u64,
    last_turn: u64,
}

pub(super) struct Import {
    pub(super) name: String,
    pub(super) type_name: String,
    /// Whether some route is open, for the port's admission test.
    pub(super) is_up: Arc<AtomicBool>,
    pub(super) close: Option<Box<dyn FnOnce() + Send>>,
}

/// A connection to a server.
pub(super) struct Peer {
    pub(super) session: Arc<Session>,
    pub(super) routes: BTreeMap<u64, Route>,
    pub(super) calls: BTreeMap<u64, Call>,
    pub(super) next_call: u64,
    /// The channels that wait only because it is full. Room wakes the first, and that the next.
    pub(super) blocked: BTreeMap<Turn, u64>,
    /// The sums of the routes' own.
    pub(super) messages: u64,
    pub(super) bytes: u64,
}

/// The most urgent sorts first, and then the one that has waited longest.
pub(super) type Turn = (UrgencyKey, u64);

pub(super) struct Call {
    pub(super) caller: Box<dyn Caller>,
    pub(super) urgency: Urgency,
    pub(super) _charge: Charge,
}

pub(super) struct Route {
    /// `None` until the server has answered the first `Open`.
    pub(super) open_result: Option<Result<(), Error>>,
    /// What has been sent and not credited.
    pub(super) messages: u32,
    pub(super) bytes: u64,
    _charge: Charge,
}

impl Shared {
    pub(super) fn new(runtime: Handle, config: Config, dialer: AbortHandle) -> Arc<Shared> {
        let (state, waiters, decoders) = Default::default();
        let budget = Budget::new(config.memory_limit());
        Arc::new(Shared { runtime, config, budget, state, waiters, dialer, decoders })
    }

    /// Changes the import or the routes of `channel`, and then does all that follows from it.
    pub(super) fn update_channel<T>(
        &self,
        channel: u64,
        update: impl FnOnce(&mut State) -> T,
    ) -> T {
        let (result, sender) = self.update(|state| (update(state), state.refresh(channel)));
        sender.into_iter().for_each(Waker::wake);
        result
    }

    /// Adds a connection, and opens every import there.
    pub(super) fn add_peer(&self, session: Arc<Session>) -> u64 {
        let id = self.state.lock().add_peer(session);
        self.open_channels(id, |route| route.is_none());
        self.update(|_| id)
    }

    /// Asks the peer `id` for each import whose route there is `wanted`.
    pub(super) fn open_channels(&self, id: u64, wanted: impl Fn(Option<&Route>) -> bool) {
        for channel in self.channels() {
            let State { imports, peers, .. } = &mut *self.state.lock();
            if let (Some(import), Some(peer)) = (imports.get(&channel), peers.get_mut(&id))
                && wanted(peer.routes.get(&channel))
            {
                peer.open(channel, import);
            }
        }
    }

    /// Counts its unconfirmed messages as lost. Dropping the result fails its calls.
    pub(super) fn remove_peer(&self, id: u64) -> Option<Peer> {
        let mut state = self.state.lock();
        let peer = state.peers.remove(&id)?;
        state.lost += peer.messages;
        drop(state);
        for channel in self.channels() {
            let sender = self.state.lock().refresh(channel);
            sender.into_iter().for_each(Waker::wake);
        }
        self.update(|_| Some(peer))
    }

    /// Wakes the next that waits for room.
    pub(super) fn wake_blocked(&self) {
        let next = self.state.lock().next_blocked();
        next.into_iter().for_each(Waker::wake);
    }

    fn channels(&self) -> impl Iterator<Item = u64> {
        self.state.walk(|state| &mut state.imports, |channel, _| channel)
    }

    /// Makes a change, and then writes what it has queued, and ends what is no longer needed.
    pub(super) fn update<T>(&self, update: impl FnOnce(&mut State) -> T) -> T {
        let mut guard = self.state.lock();
        let result = update(&mut guard);
        let (is_finished, peers) = (guard.is_finished(), &guard.peers);
        let sessions: Vec<_> = peers
            .values()
            .map(|peer| (peer.session.clone(), is_finished && peer.is_idle()))
            .collect();
        drop(guard);

        for (session, is_done) in sessions {
            if is_done { session.end(EndReason::Local) } else { session.flush() }
        }
        if is_finished {
            self.dialer.abort();
        }
        self.waiters.wake();
        result
    }

    /// Waits for an [update](Shared::update) after which `outcome` has one.
    pub(super) async fn wait<T>(&self, mut outcome: impl FnMut(&State) -> Option<T>) -> T {
        self.waiters.until(|| outcome(&self.state.lock())).await
    }

    /// Waits until a server has opened `channel`, or none can.
    pub(super) async fn opened(&self, channel: u64) -> Result<(), Error> {
        poll_fn(|cx| {
            let mut state = self.state.lock();
            let result = state.open_result(channel);
            if result.is_none() {
                state.senders.insert(channel, cx.waker().clone());
            }
            result.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    pub(super) fn report(&self, what: &str, error: Error) {
        tracing::warn!(%error, "{what}");
        self.state.lock().last_error = Some(error);
    }
}

impl State {
    pub(super) fn add_import(&mut self, import: Import) -> u64 {
        self.last_id += 1;
        self.peers.values_mut().for_each(|peer| peer.open(self.last_id, &import));
        self.imports.insert(self.last_id, import);
        self.down += 1;
        self.last_id
    }

    /// Its routes stay until each server has confirmed.
    pub(super) fn remove_import(&mut self, channel: u64) -> Option<Import> {
        self.peers.values().for_each(|peer| peer.session.push(&Frame::Close { channel }));
        let import = self.imports.remove(&channel)?;
        self.down -= usize::from(!import.is_up.load(Ordering::Relaxed));
        Some(import)
    }

    fn add_peer(&mut self, session: Arc<Session>) -> u64 {
        let (routes, calls, blocked) = Default::default();
        let peer = Peer { session, routes, calls, blocked, next_call: 0, messages: 0, bytes: 0 };
        self.last_id += 1;
        self.peers.insert(self.last_id, peer);
        self.last_id
    }

    /// Lists `channel` at each peer that would take its message if it were not full. An `earlier`
    /// turn of the same message keeps its place among equals.
    pub(super) fn block(&mut self, channel: u64, key: UrgencyKey, earlier: Option<Turn>) -> Turn {
        self.last_turn += 1;
        let turn = (key, earlier.map_or(self.last_turn, |(_, number)| number));
        for peer in self.peers.values_mut() {
            if peer.open_route(channel).is_some_and(Route::has_credit) {
                peer.blocked.insert(turn, channel);
            }
        }
        turn
    }

    pub(super) fn unblock(&mut self, turn: Turn) {
        for peer in self.peers.values_mut() {
            peer.blocked.remove(&turn);
        }
    }

    /// Takes the first that waits at each peer with room.
    pub(super) fn next_blocked(&mut self) -> Vec<Waker> {
        let with_room = self.peers.values_mut().filter(|peer| !peer.is_full());
        let first = with_room.filter_map(|peer| {
            // One without a waker has been woken already.
            std::iter::from_fn(|| peer.blocked.pop_first())
                .find_map(|(_, channel)| self.senders.remove(&channel))
        });
        first.collect()
    }

    /// Follows up a change in the routes of `channel`. Gives whoever waits for one.
    fn refresh(&mut self, channel: u64) -> Option<Waker> {
        if let Some(import) = self.imports.get(&channel) {
            let is_up = self.peers.values().any(|peer| peer.open_route(channel).is_some());
            self.down += usize::from(import.is_up.swap(is_up, Ordering::Relaxed));
            self.down -= usize::from(is_up);
        }
        self.senders.remove(&channel)
    }

    /// Success once any server has opened `channel`, and failure once none can.
    fn open_result(&self, channel: u64) -> Option<Result<(), Error>> {
        if self.peers.values().any(|peer| peer.open_route(channel).is_some()) {
            return Some(Ok(()));
        }
        let results =
            self.peers.values().map(|peer| peer.routes.get(&channel)?.open_result.clone());
        let refusal = results.collect::<Option<Vec<_>>>()?.pop();
        Some(refusal.unwrap_or_else(|| {
            let cause = self.last_error.as_ref().map(|error| format!(": {error}"));
            Err(Error::connection(format_args!("the link is down{}", cause.unwrap_or_default())))
        }))
    }

    pub(super) fn is_ready(&self) -> bool {
        !self.peers.is_empty() && self.down == 0
    }

    /// Whether nothing more can be sent.
    pub(super) fn is_finished(&self) -> bool {
        self.is_dropped && self.imports.is_empty()
    }
}

impl Route {
    fn has_credit(&self) -> bool {
        self.messages < CREDIT_MESSAGES && self.bytes < CREDIT_BYTES
    }
}

impl Peer {
    fn open(&mut self, channel: u64, import: &Import) {
        self.routes.entry(channel).or_insert_with(|| {
            let _charge = self.session.account().charge(CHANNEL_COST);
            Route { open_result: None, messages: 0, bytes: 0, _charge }
        });
        self.session.push(&Frame::Open {
            channel,
            name: &import.name,
            type_name: &import.type_name,
        });
    }

    pub(super) fn open_route(&self, channel: u64) -> Option<&Route> {
        self.routes.get(&channel).filter(|route| matches!(route.open_result, Some(Ok(()))))
    }

    /// Whether a message of `size` may start. Once the peer is full, each route still gets one
    /// small message at a time, so that stalled ports do not stop the others.
    pub(super) fn has_credit(&self, route: &Route, size: usize) -> bool {
        let has_room = !self.is_full() || (route.messages == 0 && size <= PART);
        has_room && route.has_credit()
    }

    /// Whether senders wait, well before the server would end the connection for holding too much.
    pub(super) fn is_full(&self) -> bool {
        self.bytes > self.session.peer_memory() / 4
    }

    fn is_idle(&self) -> bool {
        self.routes.is_empty() && self.calls.is_empty()
    }
}
