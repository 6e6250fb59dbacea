use super::Context;
use crate::error::Result;

/// The state and the code of a thread. Implement the methods as `async fn`.
///
/// An error from any of them, or a panic, ends this thread only, and reaches whoever joins it.
#[doc(alias = "actor")]
pub trait Handler: Send + Sized + 'static {
    /// What its ports send.
    type Message: Send + 'static;

    /// Handles one message. The next is not delivered until this has returned, unless it asks for
    /// it through `cx`.
    fn handle(
        &mut self,
        message: Self::Message,
        cx: &mut Context<Self::Message>,
    ) -> impl Future<Output = Result<Flow>> + Send;

    /// Runs before the first message.
    fn start(
        &mut self,
        cx: &mut Context<Self::Message>,
    ) -> impl Future<Output = Result<()>> + Send {
        let _ = cx;
        std::future::ready(Ok(()))
    }

    /// Runs last, with the mailbox closed. It may send, as to flush a codec, and may
    /// [receive](Context::receive) messages that would otherwise be dropped.
    ///
    /// It does not run after a panic, or in place of [`abort`](Handler::abort).
    fn stop(
        &mut self,
        reason: Stop,
        cx: &mut Context<Self::Message>,
    ) -> impl Future<Output = Result<()>> + Send {
        let _ = (reason, cx);
        std::future::ready(Ok(()))
    }

    /// Runs once if the handler is given up without finishing its stop hook: because the thread is
    /// [terminated](super::Control::terminate), the runtime is dropped, or a supervisor replaces it
    /// after an error. Whatever it was awaiting has been dropped. It does not run after a panic.
    fn abort(&mut self) {}
}

/// The twin of [`Handler`] for a [bound](super::ThreadBuilder::spawn_bound) thread, whose state and
/// futures need not be `Send`.
pub trait LocalHandler: Sized + 'static {
    /// What its ports send.
    type Message: Send + 'static;

    /// See [`Handler::handle`].
    fn handle(
        &mut self,
        message: Self::Message,
        cx: &mut Context<Self::Message>,
    ) -> impl Future<Output = Result<Flow>>;

    /// See [`Handler::start`].
    fn start(&mut self, cx: &mut Context<Self::Message>) -> impl Future<Output = Result<()>> {
        let _ = cx;
        std::future::ready(Ok(()))
    }

    /// See [`Handler::stop`].
    fn stop(
        &mut self,
        reason: Stop,
        cx: &mut Context<Self::Message>,
    ) -> impl Future<Output = Result<()>> {
        let _ = (reason, cx);
        std::future::ready(Ok(()))
    }

    /// See [`Handler::abort`]. It does not run if the handler was never built.
    fn abort(&mut self) {}
}

/// What a thread does after a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flow {
    /// It waits for the next.
    Continue,
    /// It ends. Messages still in its mailbox are dropped and counted.
    Stop,
}

/// Why a thread is ending.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stop {
    /// It was closed or its last port was dropped, and it has handled every message.
    Drained,
    /// As `Drained`, but a thread that held a port to it has failed, so what it got may be cut
    /// short. [`Context::upstream_failure`] tells which.
    UpstreamFailed,
    /// Its handler returned [`Flow::Stop`].
    Stopped,
    /// Its handler or its start hook returned an error.
    Failed,
}

/// An `async |state, message, cx| { ... }` closure whose future is `Send`.
///
/// It is implemented for every such closure that borrows nothing from its captures. That is why a
/// closure handler takes its state as an argument.
#[diagnostic::on_unimplemented(
    message = "a handler's closure cannot use variables from around it",
    label = "move what this uses into the state",
    note = "write `spawn_fn((port, count), async |(port, count), message, cx| ..)`"
)]
pub trait HandlerFn<'a, S: 'a, M: 'a>: sealed::Callable<'a, S, M, Future: Send> {}

impl<'a, S: 'a, M: 'a, F: sealed::Callable<'a, S, M, Future: Send>> HandlerFn<'a, S, M> for F {}

pub(super) mod sealed {
    use super::{Context, Flow, Result};

    /// Names a closure's future, which stable Rust cannot do through `AsyncFnMut`.
    pub trait Callable<'a, S: 'a, M: 'a> {
        type Future: Future<Output = Result<Flow>>;

        fn invoke(&mut self, state: &'a mut S, message: M, cx: &'a mut Context<M>) -> Self::Future;
    }

    // The compiler would otherwise speak of `FnMut`, in place of the advice above.
    #[diagnostic::do_not_recommend]
    impl<'a, S: 'a, M: 'a, F, Fut> Callable<'a, S, M> for F
    where
        F: FnMut(&'a mut S, M, &'a mut Context<M>) -> Fut,
        Fut: Future<Output = Result<Flow>>,
    {
        type Future = Fut;

        fn invoke(&mut self, state: &'a mut S, message: M, cx: &'a mut Context<M>) -> Fut {
            self(state, message, cx)
        }
    }
}
