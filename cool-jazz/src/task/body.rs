//! The one allocation that holds a thread's future, and later its outcome.

use std::any::Any;
use std::cell::Cell;
use std::convert::Infallible;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures::FutureExt;
use pin_project::pin_project;

use super::join::Failure;
use crate::domain::{Shared, current, within_span};
use crate::error::{Result, contain};
use crate::exit_state::{Cause, ExitState};
use crate::scheduler::TaggedStore;
use crate::scheduler::{Body, BoxedBody, Slot, StepOutcome, Store};

thread_local! {
    /// The step that is ending has asked for the next message.
    static WANTS_NEXT: Cell<bool> = const { Cell::new(false) };
}

#[inline]
pub(crate) fn of_task<F>(shared: &Shared, future: F) -> BoxedBody
where
    F: Future<Output: Send + 'static> + Send + 'static,
{
    match shared.capture_span() {
        None => of_future(future),
        // The box keeps each type of task from being compiled twice.
        Some(span) => of_future(within_span(span, future.boxed())),
    }
}

pub(crate) fn of_future<F>(future: F) -> BoxedBody
where
    F: Future<Output: Send + 'static> + Send + 'static,
{
    of_thread::<Infallible, _, _>(future.map(|output| {
        note_error(&output);
        Ok(output)
    }))
}

/// Has the ports that a task has dropped tell of its error, if its output is of a usual type for one.
#[inline(always)]
fn note_error(output: &dyn Any) {
    let cause = match (output.downcast_ref(), output.downcast_ref()) {
        (Some(Result::<()>::Err(error)), _) => Cause::of(&**error),
        (_, Some(std::io::Result::<()>::Err(error))) => Cause::of(error),
        _ => return,
    };
    current::with_thread(|shared, thread| shared.record_task_error(thread, cause));
}

/// `future` gets its messages from [`NextMessage`].
pub(crate) fn of_thread<M, F, T>(future: F) -> BoxedBody
where
    M: Send + 'static,
    F: Future<Output = Result<T>> + Send + 'static,
    T: Send + 'static,
{
    Box::pin(TaskCell {
        inbox: Inbox::<M>::new(OnTerminate::DropFuture),
        stage: Stage::Running(future),
    })
}

/// As [`of_thread`], for a future that must return by itself when it is terminated.
pub(crate) fn of_section<M, F, T>(future: F) -> BoxedBody
where
    M: Send + 'static,
    F: Future<Output = Result<T>> + Send + 'static,
    T: Send + 'static,
{
    Box::pin(TaskCell {
        inbox: Inbox::<M>::new(OnTerminate::KeepPolling),
        stage: Stage::Running(future),
    })
}

/// Ends the step to ask for the next message, and is resumed by the dispatch that delivers it, so
/// that finishing one message and starting the next take the lock once. It gives `None` if the
/// dispatch had no plain message to hand over.
pub(crate) struct NextMessage<M> {
    has_asked: bool,
    message: PhantomData<fn() -> M>,
}

impl<M> NextMessage<M> {
    pub(crate) fn new() -> NextMessage<M> {
        NextMessage { has_asked: false, message: PhantomData }
    }
}

impl<M: 'static> Future for NextMessage<M> {
    type Output = Option<M>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Option<M>> {
        if !std::mem::replace(&mut self.has_asked, true) {
            WANTS_NEXT.set(true);
            return Poll::Pending;
        }
        current::with_inbox(|inbox| {
            let inbox: &Inbox<M> =
                inbox.and_then(<dyn Any>::downcast_ref).expect("a body polls it");
            Poll::Ready(inbox.message.take())
        })
    }
}

struct Inbox<M> {
    message: Cell<Option<M>>,
    // These two are here because they fit in its padding.
    is_terminated: bool,
    on_terminate: OnTerminate,
}

#[derive(PartialEq, Eq)]
enum OnTerminate {
    DropFuture,
    KeepPolling,
}

impl<M> Inbox<M> {
    fn new(on_terminate: OnTerminate) -> Inbox<M> {
        Inbox { message: Cell::new(None), is_terminated: false, on_terminate }
    }
}

#[pin_project]
struct TaskCell<M, F, T> {
    inbox: Inbox<M>,
    #[pin]
    stage: Stage<F, T>,
}

#[pin_project(project = StageProjection)]
enum Stage<F, T> {
    Running(#[pin] F),
    Ended(Option<Result<T, Failure>>),
}

impl<M, F, T> Body for TaskCell<M, F, T>
where
    M: Send + 'static,
    F: Future<Output = Result<T>> + Send,
    T: Send + 'static,
{
    fn accept(self: Pin<&mut Self>, store: &mut TaggedStore, slot: Slot) {
        // The last message has been taken, so there is nothing to drop.
        std::mem::forget(self.inbox.message.replace(Store::<M>::of(store).take(slot)));
    }

    fn terminate(self: Pin<&mut Self>) {
        self.project().inbox.is_terminated = true;
    }

    fn step(self: Pin<&mut Self>, waker: &Waker) -> StepOutcome {
        let mut this = self.project();
        let StageProjection::Running(future) = this.stage.as_mut().project() else {
            unreachable!("a thread that has ended is not dispatched");
        };
        let poll = AssertUnwindSafe(|| future.poll(&mut Context::from_waker(waker)));
        let is_terminated = this.inbox.is_terminated;
        let outcome = if is_terminated && this.inbox.on_terminate == OnTerminate::DropFuture {
            // Its ports are dropped next, and must know why.
            current::with_thread(|shared, thread| shared.record_failure(thread, Cause::Cancelled));
            Err(Failure::Cancelled)
        } else {
            match current::enter_inbox(this.inbox, || catch_unwind(poll)) {
                Ok(Poll::Pending) if WANTS_NEXT.replace(false) => return StepOutcome::Handled,
                Ok(Poll::Pending) => return StepOutcome::Pending,
                Ok(Poll::Ready(result)) => result.map_err(Failure::error),
                Err(panic) => Err(Failure::panic(panic)),
            }
        };
        // The assignment happens even if dropping the future panics.
        let finish = AssertUnwindSafe(|| this.stage.set(Stage::Ended(Some(outcome))));
        if let Err(panic) = catch_unwind(finish) {
            contain(|| this.stage.set(Stage::Ended(Some(Err(Failure::panic(panic))))));
        }
        StepOutcome::Exited
    }

    fn take_outcome(self: Pin<&mut Self>, into: &mut dyn Any) {
        if let StageProjection::Ended(outcome) = self.project().stage.project() {
            *into.downcast_mut().expect("a join handle has its thread's type") = outcome.take();
        }
    }

    fn failure(&self) -> Option<Cause> {
        match &self.stage {
            Stage::Ended(Some(Err(failure))) => Some(failure.cause()),
            _ => None,
        }
    }

    fn abandon(self: Pin<&mut Self>, exit_state: Option<&Arc<ExitState>>) {
        if let StageProjection::Ended(outcome) = self.project().stage.project()
            && let Some(Err(failure)) = outcome.take()
            && !matches!(failure, Failure::Cancelled)
        {
            exit_state.inspect(|exit_state| exit_state.mark_unjoined());
        }
    }
}
