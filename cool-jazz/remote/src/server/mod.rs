//! The end that exports ports.

mod accept;
mod courier;
mod export;
mod guest;

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use cool_jazz::{Handle, JoinHandle, Port};
use serde::de::DeserializeOwned;

use self::export::Export;
use crate::config::Config;
use crate::error::{Error, ErrorKind, check_name};
use crate::lock::Lock;
use crate::transport::Transport;
use crate::wire::{Ending, Wire};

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
    state: Lock<State>,
}

#[derive(Default)]
struct State {
    exports: HashMap<String, Arc<dyn Export>>,
    wires: HashMap<u64, Arc<Wire>>,
    last_guest: u64,
    last_error: Option<Error>,
    is_dropped: bool,
}

impl Server {
    /// A server with no exports, whose threads will run on `runtime`.
    ///
    /// # Errors
    /// If a setting is invalid.
    pub fn new(runtime: &Handle, config: Config) -> Result<Server, Error> {
        let (runtime, config) = (runtime.clone(), config.checked()?);
        let shared = Arc::new(Shared { runtime, config, state: Lock::default() });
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
        let export = Arc::new(port);
        let mut state = self.shared.state.lock();
        if state.exports.get(name).is_some_and(|taken| !taken.is_closed()) {
            let text = format!("a port is exported as {name:?} already");
            return Err(Error::new(ErrorKind::Invalid, text));
        }
        let _closed = state.exports.insert(name.to_owned(), export);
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
        self.shared.state.lock().wires.len()
    }

    /// Why a connection last failed or was turned away. Each such error is also a `tracing` warning.
    pub fn last_error(&self) -> Option<Error> {
        self.shared.state.lock().last_error.clone()
    }

    /// Takes no more messages, writes the answers that have been given, drops the server, and waits
    /// until its addresses are free for another. The writing gets up to the
    /// [patience](Config::patience). Calls that have no answer yet are not waited for.
    ///
    /// # Cancel safety
    /// Dropping it drops the server, which ends its connections at once.
    pub async fn close(self) {
        let listeners = self.stop_listeners();
        let wires: Vec<_> = self.shared.state.lock().wires.values().cloned().collect();
        wires.iter().for_each(|wire| wire.finish());
        for wire in wires {
            wire.closed().await;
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
        let dropped = State { is_dropped: true, ..State::default() };
        let state = std::mem::replace(&mut *self.shared.state.lock(), dropped);
        state.wires.values().for_each(|wire| wire.end(Ending::Dismissed));
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("peers", &self.peers()).finish_non_exhaustive()
    }
}

impl Shared {
    fn report(&self, peer: &str, error: &Error) {
        let error = error.within(peer);
        tracing::warn!(%error, "a connection failed");
        self.state.lock().last_error = Some(error);
    }
}
