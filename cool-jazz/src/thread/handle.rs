use std::fmt;
use std::sync::Arc;

use super::home::SectionConfig;
use super::life::{self, Closure};
use super::{Context, Control, Flow, Handler, HandlerFn, LocalHandler, Restart, supervision};
use crate::error::{Result, StartError};
use crate::port::Port;
use crate::scheduler::{ActivationId, BoxedBody};
use crate::task::{JoinHandle, RawJoinHandle, body};
use crate::workers::HomeHandle;

/// A started thread's first port and its join handle. `S` is the state that joining gives back.
///
/// The port in here keeps the thread alive like any other. Dropping the whole detaches the thread,
/// which goes on while other ports to it exist.
pub struct ThreadHandle<M, S> {
    port: Port<M>,
    join: JoinHandle<S>,
}

impl<M, S: 'static> ThreadHandle<M, S> {
    /// A port to the thread.
    pub fn port(&self) -> Port<M> {
        self.port.clone()
    }

    /// A handle for terminating, suspending, changing and watching the thread.
    pub fn control(&self) -> Control {
        self.join.control()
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
    raw: RawJoinHandle,
    pub(crate) section: SectionConfig,
}

impl<M: Send + 'static> Unstarted<M> {
    pub(super) fn new(port: Port<M>, raw: RawJoinHandle, section: SectionConfig) -> Unstarted<M> {
        Unstarted { port, raw, section }
    }

    /// A port to the thread.
    pub fn port(&self) -> Port<M> {
        self.port.clone()
    }

    /// Starts the thread with `handler`. If the runtime has shut down, joining says so.
    ///
    /// # Panics
    /// If it was given a stack size or a home, which are for sections.
    #[track_caller]
    pub fn spawn<H: Handler<Message = M>>(self, handler: H) -> ThreadHandle<M, H> {
        self.assert_plain();
        let body = life::body(handler, self.context(), |handler| handler);
        self.start(body, None)
    }

    /// Starts the thread with a closure, as [`ThreadBuilder::spawn_fn`] does.
    ///
    /// [`ThreadBuilder::spawn_fn`]: super::ThreadBuilder::spawn_fn
    ///
    /// # Panics
    /// As [`spawn`](Unstarted::spawn) does.
    #[track_caller]
    pub fn spawn_fn<S, F>(self, state: S, handler: F) -> ThreadHandle<M, S>
    where
        S: Send + 'static,
        F: AsyncFnMut(&mut S, M, &mut Context<M>) -> Result<Flow>,
        F: for<'a> HandlerFn<'a, S, M> + Send + 'static,
    {
        self.assert_plain();
        let body =
            life::body(Closure::new(state, handler), self.context(), |closure| closure.state);
        self.start(body, None)
    }

    /// Starts the thread under supervision, as [`ThreadBuilder::spawn_supervised`] does.
    ///
    /// [`ThreadBuilder::spawn_supervised`]: super::ThreadBuilder::spawn_supervised
    ///
    /// # Panics
    /// As [`spawn`](Unstarted::spawn) does.
    #[track_caller]
    pub fn spawn_supervised<H, F>(self, restart: Restart, factory: F) -> ThreadHandle<M, H>
    where
        H: Handler<Message = M>,
        F: FnMut() -> Result<H> + Send + 'static,
    {
        self.assert_plain();
        let life = supervision::supervise(self.name(), restart, factory, self.context());
        self.start(body::of_thread::<M, _, _>(life), None)
    }

    /// Starts the thread as a bound one, as [`ThreadBuilder::spawn_bound`] does.
    ///
    /// [`ThreadBuilder::spawn_bound`]: super::ThreadBuilder::spawn_bound
    ///
    /// # Errors
    /// If no home can be had.
    pub fn spawn_bound<H, F>(self, build: F) -> Result<ThreadHandle<M, ()>, StartError>
    where
        H: LocalHandler<Message = M>,
        F: FnOnce() -> Result<H> + Send + 'static,
    {
        self.section.check_unused()?;
        let home_handle = HomeHandle::open(&self.raw.shared)?;
        let (home, body) =
            (home_handle.activation_id, life::bound_body(build, self.context(), home_handle));
        Ok(self.start(body, Some(home)))
    }

    pub(super) fn checked(self) -> Result<Unstarted<M>, StartError> {
        self.section.check_unused().map(|()| self)
    }

    #[track_caller]
    fn assert_plain(&self) {
        if let Err(error) = self.section.check_unused() {
            panic!("{error}");
        }
    }

    pub(super) fn name(&self) -> Arc<str> {
        self.section.name.clone()
    }

    pub(crate) fn context(&self) -> Context<M> {
        Context::new(self.raw.shared.clone(), self.raw.thread, self.port.downgrade())
    }

    pub(crate) fn start<S: 'static>(
        self,
        body: BoxedBody,
        home: Option<ActivationId>,
    ) -> ThreadHandle<M, S> {
        self.raw.shared.lock().start(self.raw.thread, body, home);
        ThreadHandle { port: self.port, join: JoinHandle::new(self.raw) }
    }
}

impl<M> fmt::Debug for Unstarted<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Unstarted").field("port", &self.port).finish_non_exhaustive()
    }
}
