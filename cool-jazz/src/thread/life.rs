//! A thread's whole life as one future, so that every message reuses the same memory.

use std::marker::PhantomData;
use std::sync::Arc;

use super::{Context, Flow, Handler, HandlerFn, LocalHandler, Stop};
use crate::error::Result;
use crate::scheduler::BoxedBody;
use crate::task::body;
use crate::workers::HomeHandle;
use crate::workers::local_futures::LocalFuture;

/// Calls a handler of either trait from its start to its last message, which generics cannot do while
/// only one of them is `Send`. It goes into an async block, which uses its captures in place.
macro_rules! serve {
    ($guard:ident, $cx:ident) => {
        'serve: {
            if let Err(error) = $guard.handler().start(&mut $cx).await {
                break 'serve Err(error);
            }
            loop {
                // No variable outlives an await here, or every thread would have room for it.
                let message = 'next: {
                    if $cx.worker_slot.is_none() {
                        if let Some(message) = $cx.next_fast() {
                            break 'next message;
                        }
                        if let Some(message) = $crate::task::body::NextMessage::new().await {
                            break 'next message;
                        }
                    }
                    match $cx.receive().await {
                        Some(message) => message,
                        None => break 'serve Ok(Stop::Drained),
                    }
                };
                match $guard.handler().handle(message, &mut $cx).await {
                    Ok(Flow::Continue) => {}
                    Ok(Flow::Stop) => break Ok(Stop::Stopped),
                    Err(error) => break Err(error),
                }
            }
        }
    };
}

/// Runs the stop hook after [`serve`], and gives the handler or the first error.
macro_rules! run_stop_hook {
    ($guard:ident, $cx:ident, $served:expr) => {{
        let served: Result<Stop> = $served;
        let reason = $crate::thread::life::begin_stopping(&$cx, &served);
        let stopped = $guard.handler().stop(reason, &mut $cx).await;
        let handler = $guard.end();
        served.and(stopped).inspect_err(|error| $cx.record_failure(error)).map(|()| handler)
    }};
}

pub(super) use {run_stop_hook, serve};

/// Closes the mailbox, and gives the reason for the stop hook.
pub(super) fn begin_stopping<M: Send + 'static>(cx: &Context<M>, served: &Result<Stop>) -> Stop {
    let reason = served.as_ref().inspect_err(|error| cx.record_failure(error));
    let is_cut_short = cx.shared.lock().begin_stopping(cx.thread);
    match reason {
        Ok(Stop::Drained) if is_cut_short => Stop::UpstreamFailed,
        reason => *reason.unwrap_or(&Stop::Failed),
    }
}

/// Owns a handler, and aborts it if it is dropped before its time.
pub(super) struct HandlerGuard<H, A: FnMut(&mut H)> {
    handler: Option<H>,
    abort: A,
}

impl<H, A: FnMut(&mut H)> HandlerGuard<H, A> {
    pub(super) fn new(handler: H, abort: A) -> HandlerGuard<H, A> {
        HandlerGuard { handler: Some(handler), abort }
    }

    #[inline]
    pub(super) fn handler(&mut self) -> &mut H {
        self.handler.as_mut().expect("the guard still has its handler")
    }

    pub(super) fn end(&mut self) -> H {
        self.handler.take().expect("a guard gives up its handler once")
    }
}

impl<H, A: FnMut(&mut H)> Drop for HandlerGuard<H, A> {
    fn drop(&mut self) {
        if let Some(handler) = self.handler.as_mut().filter(|_| !std::thread::panicking()) {
            (self.abort)(handler);
        }
    }
}

/// `into_state` picks what a joiner gets of the handler.
pub(super) fn body<H: Handler, S: Send + 'static>(
    handler: H,
    mut cx: Context<H::Message>,
    into_state: impl FnOnce(H) -> S + Send + 'static,
) -> BoxedBody {
    let mut guard = HandlerGuard::new(handler, H::abort);
    body::of_thread::<H::Message, _, _>(async move {
        run_stop_hook!(guard, cx, serve!(guard, cx)).map(into_state)
    })
}

pub(super) fn bound_body<H: LocalHandler>(
    build: impl FnOnce() -> Result<H> + Send + 'static,
    mut cx: Context<H::Message>,
    home: Arc<HomeHandle>,
) -> BoxedBody {
    body::of_thread::<H::Message, _, _>(LocalFuture::new(home, move || async move {
        let mut guard =
            HandlerGuard::new(build().inspect_err(|error| cx.record_failure(error))?, H::abort);
        run_stop_hook!(guard, cx, serve!(guard, cx)).map(drop)
    }))
}

/// A closure and its state, as a handler.
pub(super) struct Closure<S, M, F> {
    pub(super) state: S,
    code: F,
    message: PhantomData<fn(M)>,
}

impl<S, M, F> Closure<S, M, F> {
    pub(super) fn new(state: S, code: F) -> Closure<S, M, F> {
        Closure { state, code, message: PhantomData }
    }
}

impl<S, M, F> Handler for Closure<S, M, F>
where
    S: Send + 'static,
    M: Send + 'static,
    F: for<'a> HandlerFn<'a, S, M> + Send + 'static,
{
    type Message = M;

    async fn handle(&mut self, message: M, cx: &mut Context<M>) -> Result<Flow> {
        self.code.invoke(&mut self.state, message, cx).await
    }
}
