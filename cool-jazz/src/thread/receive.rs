use std::any::Any;
use std::fmt;
use std::pin::Pin;
use std::task::{Poll, Waker, ready};

use super::Context;
use crate::coop::Yields;
use crate::domain::{Locked, Shared};
use crate::error::contain;
use crate::scheduler::{Candidate, ExaminedPayload, Ticket};

/// Why [`Context::receive_if`] can get no message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReceiveError {
    /// The mailbox is closed, and holds none that is wanted.
    Closed,
    /// Only a message that crosses a barrier could be taken.
    Barrier,
}

impl fmt::Display for ReceiveError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            ReceiveError::Closed => "the mailbox closed without the wanted message",
            ReceiveError::Barrier => "a barrier stands before any wanted message",
        })
    }
}

impl std::error::Error for ReceiveError {}

/// Takes the next message that `wanted` accepts, or without it the next of all.
pub(super) struct Receive<'a, M, P> {
    cx: &'a Context<M>,
    wanted: Option<P>,
    /// Whether the mailbox holds state of this receive.
    is_open: bool,
    yields: Yields,
}

impl<'a, M: Send + 'static, P: FnMut(&M) -> bool> Receive<'a, M, P> {
    pub(super) fn new(cx: &'a mut Context<M>, wanted: Option<P>) -> Self {
        Receive { cx, wanted, is_open: false, yields: Yields::default() }
    }

    fn attempt(&mut self, waker: &Waker) -> Poll<Result<M, ReceiveError>> {
        let (shared, thread) = (&*self.cx.shared, self.cx.thread);
        loop {
            // Declared before the lock, so that they are dropped after it.
            let (wake, mut message) = (shared.wake_for(waker), None);
            let mut locked = shared.lock();
            if !std::mem::replace(&mut self.is_open, true) {
                locked.finish(thread);
                if shared.current_thread().is_some_and(|thread| locked.should_yield(thread)) {
                    locked.wake_self(waker);
                    return Poll::Pending;
                }
            }
            if locked.has_tickers(thread) {
                locked.update_time();
            }
            let (ticket, examined) = match locked.examine(thread, &mut message) {
                Candidate::Envelope(ticket, examined) => (ticket, examined),
                Candidate::Barrier => return self.close(locked, Err(ReceiveError::Barrier)),
                Candidate::End => return self.close(locked, Err(ReceiveError::Closed)),
                Candidate::Nothing => {
                    locked.wait_for_message(thread, wake);
                    drop(locked);
                    self.cx
                        .worker_slot
                        .as_deref()
                        .inspect(|worker_slot| worker_slot.ask_for_work());
                    return Poll::Pending;
                }
            };
            self.cx.worker_slot.as_deref().inspect(|worker_slot| worker_slot.note_work());
            let (mut tick, mut is_wanted) = (None, true);
            if self.wanted.is_some() || matches!(examined, ExaminedPayload::Tick(..)) {
                drop(locked);
                let guard = ExamineGuard { shared, thread, ticket };
                if let ExaminedPayload::Tick(due_tick, make) = examined {
                    make(due_tick, &mut |made| {
                        message = made.downcast_mut().and_then(Option::take)
                    });
                    tick = Some(due_tick);
                }
                is_wanted = self.wanted.as_mut().zip(message.as_ref()).is_none_or(|(f, m)| f(m));
                locked = guard.take_back(&message);
                if let Some((hook, why)) = locked.take_examined_loss(thread) {
                    drop(locked);
                    contain(|| hook(&mut message, why));
                    continue;
                }
            }
            if is_wanted && locked.accept(thread, ticket, tick) {
                return self
                    .close(locked, Ok(message.expect("an examined envelope has a message")));
            }
            if !is_wanted && locked.pass_over(thread, ticket, &mut message) {
                return self.close(locked, Err(ReceiveError::Barrier));
            }
        }
    }

    fn close<T>(&mut self, mut locked: Locked<'_>, result: T) -> Poll<T> {
        locked.end_receive(self.cx.thread);
        self.is_open = false;
        Poll::Ready(result)
    }
}

impl<M: Send + 'static, P: FnMut(&M) -> bool> Future for Receive<'_, M, P> {
    type Output = Result<M, ReceiveError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut std::task::Context<'_>) -> Poll<Self::Output> {
        ready!(self.yields.proceed(cx.waker()));
        let poll = self.attempt(cx.waker());
        let poll = self.yields.count(poll);
        let Context { shared, thread, .. } = self.cx;
        if shared.tracer.follows_spans() && shared.current_thread() == Some(*thread) {
            crate::domain::switch_span(shared, *thread);
        }
        poll
    }
}

/// The predicate is never pinned.
impl<M, P> Unpin for Receive<'_, M, P> {}

impl<M, P> Drop for Receive<'_, M, P> {
    fn drop(&mut self) {
        if self.is_open {
            self.cx.shared.lock().end_receive(self.cx.thread);
        }
    }
}

/// Accounts for a message that is lost to a panic while user code looks at it.
struct ExamineGuard<'a> {
    shared: &'a Shared,
    thread: sched_policies::ThreadId,
    ticket: Ticket,
}

impl<'a> ExamineGuard<'a> {
    /// Applies the flushes that have happened meanwhile to the `Option<M>` in `message`, and locks.
    fn take_back(self, message: &dyn Any) -> Locked<'a> {
        let mut locked = self.shared.lock();
        while let Some(unwanted) = locked.take_missed_flush(self.thread) {
            drop(locked);
            let is_flushed = unwanted(message);
            drop(unwanted);
            locked = self.shared.lock();
            if is_flushed {
                locked.flush_examined(self.thread, self.ticket);
            }
        }
        std::mem::forget(self);
        locked
    }
}

impl Drop for ExamineGuard<'_> {
    fn drop(&mut self) {
        self.shared.lock().drop_examined(self.thread, self.ticket);
    }
}
