//! The end that imports ports.

mod backlog;
mod dial;
mod proxy;
mod role;
mod rtt;
mod state;

use std::fmt;
use std::sync::Arc;

use cool_jazz::thread::ThreadBuilder;
use cool_jazz::{Handle, Port};
use futures::channel::oneshot;
use futures::future::{AbortHandle, Abortable};
use serde::Serialize;

use self::proxy::Proxy;
use self::state::Shared;
use crate::config::Config;
use crate::error::{Error, ErrorKind, check_name};
use crate::transport::Transport;

/// A connection to a [`Server`](crate::Server), or to several over a transport that
/// [spreads](Transport::spread). It reconnects by itself for as long as it or any imported port
/// lives.
///
/// Delivery is at most once: a message is never sent again, so one that is on its way when a
/// connection fails may or may not have arrived.
///
/// Once it and its ports have been dropped, it delivers what they had accepted, and then waits for
/// outstanding answers no longer than [`close`](Link::close) would.
pub struct Link {
    shared: Arc<Shared>,
}

impl Link {
    /// Connects, and has both ends prove the token. The link's threads will run on `runtime`.
    ///
    /// # Errors
    /// If a setting is invalid, or this first attempt fails or outlasts the
    /// [patience](Config::patience).
    ///
    /// # Cancel safety
    /// Dropping it gives up the attempt.
    pub async fn connect(
        runtime: &Handle,
        transport: impl Transport,
        config: Config,
    ) -> Result<Link, Error> {
        let (dialer, registration) = AbortHandle::new_pair();
        let link = Link { shared: Shared::new(runtime.clone(), config.checked()?, dialer) };
        let (first, outcome) = oneshot::channel();
        let dial = Abortable::new(dial::run(link.shared.clone(), transport, first), registration);
        runtime.task("remote dialer").spawn(dial)?;
        let stopped = |_| Error::new(ErrorKind::Runtime, "the link's task was stopped");
        outcome.await.map_err(stopped)??;
        Ok(link)
    }

    /// A port that leads to the one exported as `name`.
    ///
    /// It belongs to a local thread that encodes each message at the message's urgency. While no
    /// connected server exports the name, a send fails at once as
    /// [not admitted](cool_jazz::port::SendError::is_not_admitted), and gives its message back. A call
    /// whose connection fails ends as [unanswered](cool_jazz::port::CallError::Unanswered), and
    /// [`last_error`](Link::last_error) tells why.
    ///
    /// # Errors
    /// If the link is down, no open port has that name, or its type has another name than `M`.
    ///
    /// # Cancel safety
    /// Dropping it undoes the import.
    pub async fn import<M>(&self, name: &str) -> Result<Port<M>, Error>
    where
        M: Serialize + Send + 'static,
    {
        self.import_with(name, self.shared.runtime.thread(format!("import {name}"))).await
    }

    /// As [`import`](Link::import), with the local thread's capacity, overflow rule, order and
    /// priority taken from `thread`. An admission test is replaced: set that on the exported thread.
    ///
    /// # Errors
    /// As for `import`, or if the thread cannot be started.
    pub async fn import_with<M>(
        &self,
        name: &str,
        thread: ThreadBuilder<M>,
    ) -> Result<Port<M>, Error>
    where
        M: Serialize + Send + 'static,
    {
        check_name(name)?;
        Proxy::start(&self.shared, name, thread).await
    }

    /// Waits until the link is connected and every imported port takes messages. That may be never.
    pub async fn ready(&self) {
        self.shared.wait(|state| state.is_ready().then_some(())).await;
    }

    /// How many servers it is connected to.
    pub fn peers(&self) -> usize {
        self.shared.state.lock().peers.len()
    }

    /// Why a connection, a message or an answer last failed. Each such error is also a `tracing`
    /// warning. It stays after the link has recovered.
    pub fn last_error(&self) -> Option<Error> {
        self.shared.state.lock().last_error.clone()
    }

    /// How many messages its ports have accepted that are known not to have been delivered, or were
    /// unconfirmed when their connection failed. Those of the second sort may have arrived.
    ///
    /// What an imported port's own mailbox drops is counted in its [`dropped`](Port::dropped) instead.
    pub fn lost(&self) -> u64 {
        self.shared.state.lock().lost
    }

    /// Closes the imported ports, waits until what they had accepted has been delivered and
    /// answered, or lost, and disconnects. It returns the final [`lost`](Link::lost).
    ///
    /// It gives up on a server that has neither taken a message nor given an answer for ten times the
    /// [patience](Config::patience).
    ///
    /// # Cancel safety
    /// If it is dropped, the closing goes on unwatched.
    pub async fn close(self) -> u64 {
        let shared = self.shared.clone();
        shared.dialer.abort();
        shared.update(|state| state.is_closing = true);
        let closers = shared.state.walk(|state| &mut state.imports, |_, it| it.close.take());
        closers.flatten().for_each(|close| close());
        drop(self);
        shared.wait(|state| (state.is_finished() && state.peers.is_empty()).then_some(())).await;
        let decoders = shared.decoders.lock().take();
        for task in decoders {
            // However it ended, its call has an outcome.
            let _ = task.await;
        }
        shared.state.lock().lost
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.shared.update(|state| state.is_dropped = true);
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Link").field("peers", &self.peers()).finish_non_exhaustive()
    }
}
