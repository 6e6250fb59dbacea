//! A thread's whole life as one future, so that every message reuses the same memory.

use std::marker::PhantomData;
use std::sync::Arc;

use super::{Context, Flow, Handler, HandlerFn, LocalHandler, Stop};
use crate::driver::Lease;
use crate::driver::residents::Resident;
use crate::error::Result;
use crate::scheduler::BoxedBody;
use crate::task::body::{self, NextMessage};

/// Calls a handler of either trait from its start to its stop, which generics cannot do while only
/// one of them is `Send`. It goes into an async block, which uses its captures in place.
macro_rules! live {
    ($handler:ident, $cx:ident) => {{
        let served = 'serve: {
            if let Err(error) = $handler.start(&mut $cx).await {
                break 'serve Err(error);
            }
            loop {
                let mut next = NextMessage::new().await;
                if next.is_none() {
                    next = $cx.receive().await;
                }
                let Some(message) = next else { break Ok(Stop::Drained) };
                match $handler.handle(message, &mut $cx).await {
                    Ok(Flow::Continue) => {}
                    Ok(Flow::Stop) => break Ok(Stop::Stopped),
                    Err(error) => break Err(error),
                }
            }
        };
        $cx.close_mailbox();
        let stopped = $handler.stop(*served.as_ref().unwrap_or(&Stop::Failed), &mut $cx).await;
        served.and(stopped)
    }};
}

/// `into_state` picks what a joiner gets of the handler.
pub(super) fn body<H: Handler, S: Send + 'static>(
    mut handler: H,
    mut cx: Context<H::Message>,
    into_state: impl FnOnce(H) -> S + Send + 'static,
) -> BoxedBody {
    body::of_thread::<H::Message, _, _>(
        async move { live!(handler, cx).map(|()| into_state(handler)) },
    )
}

pub(super) fn bound_body<H: LocalHandler>(
    build: impl FnOnce() -> Result<H> + Send + 'static,
    mut cx: Context<H::Message>,
    home: Arc<Lease>,
) -> BoxedBody {
    body::of_thread::<H::Message, _, _>(Resident::new(home, move || async move {
        let mut handler = build()?;
        live!(handler, cx)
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
