use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use pin_project::pin_project;
use sched_policies::{Constraint, ThreadId};

use crate::coop::Yields;
use crate::domain::{Shared, current};
use crate::scheduler::{OpenScope, OuterScope};

/// Gives one part of a long-lived task or handler a constraint of its own.
///
/// From its first poll until it ends, the thread is at least as urgent as `constraint` makes it, and
/// what `future` sends inherits `constraint`. Fields that it lacks come from the message in hand.
/// Scopes nest, and can be joined or selected. Outside a thread a scope has no effect.
///
/// ```
/// # use std::time::Duration;
/// use cool_jazz::{Constraint, scope, time};
///
/// async fn serve(requests: Vec<Duration>) {
///     for cost in requests {
///         let due = Constraint::new().with_deadline(time::now() + Duration::from_millis(5));
///         scope(due, time::work(cost)).await;
///     }
/// }
/// ```
pub fn scope<F: IntoFuture>(constraint: Constraint, future: F) -> Scope<F::IntoFuture> {
    Scope { future: future.into_future(), constraint, open: None, yields: Yields::default() }
}

/// The future of [`scope`].
#[pin_project]
#[must_use = "a scope does nothing unless it is awaited"]
pub struct Scope<F> {
    #[pin]
    future: F,
    constraint: Constraint,
    open: Option<ActiveScope>,
    yields: Yields,
}

struct ActiveScope {
    shared: Arc<Shared>,
    scope: OpenScope,
    is_finished: bool,
}

struct Entered<'a>(&'a ActiveScope, OuterScope);

impl<F: Future> Future for Scope<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        // It may have been moved to another thread.
        if this
            .open
            .as_ref()
            .is_none_or(|open| open.shared.current_thread() != Some(open.scope.thread))
        {
            *this.open =
                current::with_thread(|it, thread| ActiveScope::new(it, thread, this.constraint));
        }
        ready!(this.yields.proceed(cx.waker()));
        let entered = this.open.as_ref().map(ActiveScope::enter);
        let poll = this.yields.count(this.future.poll(cx));
        drop(entered);
        if let Some(mut open) = this.open.take_if(|_| poll.is_ready()) {
            open.is_finished = true;
        }
        poll
    }
}

impl ActiveScope {
    fn new(shared: &Arc<Shared>, thread: ThreadId, constraint: &Constraint) -> ActiveScope {
        let scope = shared.lock().open_scope(thread, constraint.clone());
        ActiveScope { shared: shared.clone(), scope, is_finished: false }
    }

    fn enter(&self) -> Entered<'_> {
        Entered(self, self.shared.lock().enter_scope(self.scope))
    }
}

impl Drop for ActiveScope {
    fn drop(&mut self) {
        self.shared.lock().close_scope(self.scope, self.is_finished);
    }
}

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        self.0.shared.lock().leave_scope(self.0.scope, &self.1);
    }
}

impl<F> fmt::Debug for Scope<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Scope").field(&self.constraint).finish()
    }
}
