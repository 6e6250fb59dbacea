//! A thread's whole life as one future, so that every message reuses the same memory.

use std::marker::PhantomData;

use super::{Context, Flow, Handler, HandlerFn, Stop};
use crate::error::Result;
use crate::scheduler::BoxedBody;
use crate::task::body::{self, NextMessage};

/// `into_state` picks what a joiner gets of the handler.
pub(super) fn body<H: Handler, S: Send + 'static>(
    mut handler: H,
    mut cx: Context<H::Message>,
    into_state: impl FnOnce(H) -> S + Send + 'static,
) -> BoxedBody {
    // An async block uses its captures in place, where an async function would copy its arguments.
    body::of_thread::<H::Message, _, _>(async move {
        let served = 'serve: {
            if let Err(error) = handler.start(&mut cx).await {
                break 'serve Err(error);
            }
            loop {
                let mut next = NextMessage::new().await;
                if next.is_none() {
                    next = cx.receive().await;
                }
                let Some(message) = next else { break Ok(Stop::Drained) };
                match handler.handle(message, &mut cx).await {
                    Ok(Flow::Continue) => {}
                    Ok(Flow::Stop) => break Ok(Stop::Stopped),
                    Err(error) => break Err(error),
                }
            }
        };
        cx.close_mailbox();
        let stopped = handler.stop(*served.as_ref().unwrap_or(&Stop::Failed), &mut cx).await;
        served.and(stopped).map(|()| into_state(handler))
    })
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
