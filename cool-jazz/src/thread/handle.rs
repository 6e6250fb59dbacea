use std::fmt;

use super::life::{self, Closure};
use super::{Context, Flow, Handler, HandlerFn};
use crate::error::Result;
use crate::port::Port;
use crate::task::{Claim, JoinHandle};

/// A started thread's first port and its join handle. `S` is the state that joining gives back.
///
/// The port in here keeps the thread alive like any other. Dropping the whole detaches the thread,
/// which goes on while other ports to it exist.
pub struct ThreadHandle<M, S> {
    port: Port<M>,
    join: JoinHandle<S>,
}

impl<M, S> ThreadHandle<M, S> {
    /// A port to the thread.
    pub fn port(&self) -> Port<M> {
        self.port.clone()
    }

    /// Drops the port in here, and gives the future for the thread's end.
    ///
    /// A thread that has ended keeps its state, with any ports in it, until it is joined or
    /// detached. So join a pipeline from its source onward, and drop each state in turn.
    pub fn join(self) -> JoinHandle<S> {
        self.join
    }

    /// The port and the join handle, separately.
    pub fn split(self) -> (Port<M>, JoinHandle<S>) {
        (self.port, self.join)
    }
}

impl<M, S> fmt::Debug for ThreadHandle<M, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ThreadHandle").field("port", &self.port).field("join", &self.join).finish()
    }
}

/// A thread with a mailbox and no handler yet; see
/// [`ThreadBuilder::prepare`](super::ThreadBuilder::prepare).
///
/// Messages wait in the mailbox. Dropping it closes the ports and drops the messages.
#[must_use = "dropping it closes its ports"]
pub struct Unstarted<M> {
    port: Port<M>,
    claim: Claim,
}

impl<M: Send + 'static> Unstarted<M> {
    pub(super) fn new(port: Port<M>, claim: Claim) -> Unstarted<M> {
        Unstarted { port, claim }
    }

    /// A port to the thread.
    pub fn port(&self) -> Port<M> {
        self.port.clone()
    }

    /// Starts the thread with `handler`. If the runtime has shut down, joining says so.
    pub fn spawn<H: Handler<Message = M>>(self, handler: H) -> ThreadHandle<M, H> {
        self.start(handler, |handler| handler)
    }

    /// Starts the thread with a closure, as [`ThreadBuilder::spawn_fn`] does.
    ///
    /// [`ThreadBuilder::spawn_fn`]: super::ThreadBuilder::spawn_fn
    pub fn spawn_fn<S, F>(self, state: S, handler: F) -> ThreadHandle<M, S>
    where
        S: Send + 'static,
        F: AsyncFnMut(&mut S, M, &mut Context<M>) -> Result<Flow>,
        F: for<'a> HandlerFn<'a, S, M> + Send + 'static,
    {
        self.start(Closure::new(state, handler), |closure| closure.state)
    }

    fn start<H: Handler<Message = M>, S: Send + 'static>(
        self,
        handler: H,
        into_state: impl FnOnce(H) -> S + Send + 'static,
    ) -> ThreadHandle<M, S> {
        let Claim { shared, thread, .. } = &self.claim;
        let cx = Context::new(shared.clone(), *thread, self.port.downgrade());
        let body = life::body(handler, cx, into_state);
        shared.lock().start(*thread, body);
        ThreadHandle { port: self.port, join: JoinHandle::new(self.claim) }
    }
}

impl<M> fmt::Debug for Unstarted<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Unstarted").field("port", &self.port).finish_non_exhaustive()
    }
}
