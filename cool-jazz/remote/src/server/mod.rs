//! The end that exports ports.

mod accept;
mod channel_context;
mod channel_thread;
mod export;
mod peers;
mod rate_limiter;
mod role;
mod throttle;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use cool_jazz::{Handle, JoinHandle, Port};
use serde::de::DeserializeOwned;

use self::export::Export;
use self::peers::Peers;
use self::rate_limiter::RateLimiter;
use crate::budget::Budget;
use crate::config::Config;
use crate::error::{Error, ErrorKind, check_name};
use crate::lock::Lock;
use crate::session::EndReason;
use crate::transport::Transport;

/// How many exports are looked at for each new one.
const SWEPT: usize = 4;

/// Offers ports to other processes. Nothing listens until [`listen`](Server::listen) is called.
///
/// Dropping it ends its connections, stops its listeners and drops the exported ports.
pub struct Server {
    shared: Arc<Shared>,
    listeners: Lock<Vec<JoinHandle<()>>>,
}

struct Shared {
    runtime: Handle,
    config: Config,
    budget: Arc<Budget>,
    peers: Peers,
    state: Lock<State>,
}

#[derive(Default)]
struct State {
    exports: BTreeMap<String, Arc<Export>>,
    /// The name from which the search for closed exports goes on.
    swept_to: String,
    last_error: Option<Error>,
}

impl Server {
    /// A server with no exports, whose threads will run on `runtime`.
    ///
    /// # Errors
    /// If a setting is invalid.
    pub fn new(runtime: &Handle, config: Config) -> Result<Server, Error> {
        let (runtime, config) = (runtime.clone(), config.checked()?);
        let (budget, peers) = (Budget::new(config.memory_limit()), Peers::default());
        let shared = Arc::new(Shared { runtime, config, budget, peers, state: Lock::default() });
        Ok(Server { shared, listeners: Lock::default() })
    }

    /// Lets every peer that knows the token send to `port` under `name`.
    ///
    /// The export keeps the thread alive, and lasts until the port is closed. To withdraw it and
    /// leave the thread running, export an [input](Port::input) and close that. Links that had
    /// imported the name pick up a later export by themselves.
    ///
    /// # Errors
    /// If the name is empty, has over 255 bytes, or is taken by a port that is still open.
    pub fn export<M>(&self, name: &str, port: Port<M>) -> Result<(), Error>
    where
        M: DeserializeOwned + Send + 'static,
    {
        check_name(name)?;
        let export = Arc::new(Export { rate_limiter: RateLimiter::default(), port });
        let mut state = self.shared.state.lock();
        if state.exports.get(name).is_some_and(|taken| !taken.port.is_closed()) {
            let text = format!("a port is exported as {name:?} already");
            return Err(Error::new(ErrorKind::Invalid, text));
        }
        let _replaced = state.exports.insert(name.to_owned(), export);
        let _closed = state.sweep();
        drop(state);
        Ok(())
    }

    /// Starts to accept links on `transport`, and returns the address that it got, such as
    /// `127.0.0.1:40312` for port 0. A server can listen on several transports.
    ///
    /// # Errors
    /// If the transport cannot listen, or the runtime has shut down.
    pub async fn listen(&self, transport: impl Transport) -> Result<String, Error> {
        let listener = transport.listen().await?;
        let address = listener.address().to_owned();
        let accept = accept::run(self.shared.clone(), listener);
        let task = self.shared.runtime.task(format!("listen {address}")).spawn(accept)?;
        self.listeners.lock().push(task);
        Ok(address)
    }

    /// How many links are connected.
    pub fn peers(&self) -> usize {
        self.shared.peers.count()
    }

    /// Why a connection last failed or was turned away, or a message could not be decoded. Each such
    /// error is also a `tracing` warning.
    pub fn last_error(&self) -> Option<Error> {
        self.shared.state.lock().last_error.clone()
    }

    /// Takes no more messages, delivers and answers those that it has, and waits until the links have
    /// read the answers and its addresses are free for another server.
    ///
    /// That gets up to the [patience](Config::patience). Each link counts what is left of its
    /// messages as [lost](crate::Link::lost), and fails what is left of its calls.
    ///
    /// # Cancel safety
    /// Dropping it drops the server, which ends its connections at once.
    pub async fn close(self) {
        let listeners = self.stop_listeners();
        let sessions = self.shared.peers.close();
        sessions.iter().for_each(|session| session.drain());
        for session in sessions {
            session.closed().await;
        }
        drop(self);
        for task in listeners {
            // However it ended, its listener has gone.
            let _ = task.await;
        }
    }

    fn stop_listeners(&self) -> Vec<JoinHandle<()>> {
        let listeners = std::mem::take(&mut *self.listeners.lock());
        listeners.iter().for_each(|task| task.control().terminate());
        listeners
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop_listeners();
        self.shared.peers.close().iter().for_each(|session| session.end(EndReason::Local));
        let _exports = std::mem::take(&mut self.shared.state.lock().exports);
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("peers", &self.peers()).finish_non_exhaustive()
    }
}

impl State {
    /// Looks at the next few exports, and takes out those that have closed.
    fn sweep(&mut self) -> Vec<Arc<Export>> {
        let mut next = self.exports.range(std::mem::take(&mut self.swept_to)..);
        let closed = next.by_ref().take(SWEPT).filter(|(_, export)| export.port.is_closed());
        let closed: Vec<_> = closed.map(|(name, _)| name.clone()).collect();
        self.swept_to = next.next().map(|(name, _)| name.clone()).unwrap_or_default();
        closed.iter().filter_map(|name| self.exports.remove(name)).collect()
    }
}

impl Shared {
    fn report(&self, peer: &str, error: &Error) {
        let error = error.context(peer);
        tracing::warn!(%error, "a connection or a message failed");
        self.state.lock().last_error = Some(error);
    }
}
