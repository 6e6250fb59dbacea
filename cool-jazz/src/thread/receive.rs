use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use sched_policies::ThreadId;

use super::worker_slot::WorkerSlot;
use crate::coop::Yields;
use crate::domain::Shared;
use crate::error::contain;
use crate::port::flush;
use crate::scheduler::{Loan, MakeTick, Received, Settled, Testing, Tick, Verdict};

/// Why [`Context::receive_if`](super::Context::receive_if) can get no message.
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
    shared: &'a Shared,
    thread: ThreadId,
    worker_slot: Option<&'a WorkerSlot>,
    wanted: Option<P>,
    /// Whether the mailbox holds state of this receive.
    is_open: bool,
    yields: Yields,
    message: PhantomData<fn() -> M>,
}

impl<'a, M: Send + 'static, P: FnMut(&M) -> bool> Receive<'a, M, P> {
    pub(super) fn new(
        shared: &'a Shared,
        thread: ThreadId,
        worker_slot: Option<&'a WorkerSlot>,
        wanted: Option<P>,
    ) -> Self {
        Receive {
            shared,
            thread,
            worker_slot,
            wanted,
            is_open: false,
            yields: Yields::default(),
            message: PhantomData,
        }
    }

    fn attempt(&mut self, waker: &Waker) -> Poll<Result<M, ReceiveError>> {
        let Receive { shared, thread, worker_slot, .. } = *self;
        let (mut wake, mut may_yield) = (Some(shared.wake_for(waker)), !self.is_open);
        loop {
            let (mut message, mut locked) = (None, shared.lock());
            if !std::mem::replace(&mut self.is_open, true) {
                locked.finish(thread);
            }
            if may_yield && shared.current_thread().is_some_and(|it| locked.should_yield(it)) {
                locked.wake_self(waker);
                return Poll::Pending;
            }
            if locked.is_time_needed_to_receive(thread) {
                locked.update_time();
            }
            let received = locked.receive(thread, self.wanted.is_some(), &mut message, &mut wake);
            drop(locked);
            may_yield = matches!(received, Received::Unsorted | Received::Untested(_));
            let result = match received {
                Received::Taken => Some(Ok(message.expect("a message has been taken"))),
                Received::Barrier => Some(Err(ReceiveError::Barrier)),
                Received::Closed => Some(Err(ReceiveError::Closed)),
                Received::Lent(loan, tick) => self.examine(LoanGuard(shared, loan), message, tick),
                Received::Untested(lock) => {
                    flush::test_piece::<M>(shared, Testing::Receive(thread), &lock);
                    None
                }
                Received::Unsorted => None,
                Received::OutOfWork => {
                    worker_slot.iter().for_each(|slot| slot.ask_for_work());
                    return Poll::Pending;
                }
                Received::Waiting => return Poll::Pending,
            };
            if let Some(result) = result {
                self.is_open = false;
                return Poll::Ready(result);
            }
        }
    }

    /// Runs the user's code for a message that has been lent. `None` if the receive goes on.
    fn examine(
        &mut self,
        mut loan: LoanGuard<'_>,
        mut message: Option<M>,
        tick: Option<(Tick, MakeTick)>,
    ) -> Option<Result<M, ReceiveError>> {
        if let Some((tick, make)) = tick {
            make(tick, &mut |made| message = made.downcast_mut().and_then(Option::take));
        }
        let is_wanted = self.wanted.as_mut().zip(message.as_ref()).is_none_or(|(f, m)| f(m));
        let mut verdict = if is_wanted { Verdict::Wanted } else { Verdict::Unwanted };
        let settled = loop {
            let mut locked = loan.0.lock();
            match locked.settle(&mut loan.1, verdict, &mut message) {
                Settled::Missed(filter) => {
                    drop(locked);
                    if filter.is_unwanted(&message) {
                        verdict = Verdict::Flushed;
                    }
                }
                settled => break settled,
            }
        };
        std::mem::forget(loan);
        match settled {
            Settled::Taken => Some(Ok(message.expect("a message has been lent or made"))),
            Settled::Barrier => Some(Err(ReceiveError::Barrier)),
            Settled::Left(Some((hook, why))) => {
                contain(|| hook(&mut message, why));
                None
            }
            _ => None,
        }
    }
}

impl<M: Send + 'static, P: FnMut(&M) -> bool> Future for Receive<'_, M, P> {
    type Output = Result<M, ReceiveError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        ready!(self.yields.proceed(cx.waker()));
        let poll = self.attempt(cx.waker());
        let poll = self.yields.count(poll);
        let Receive { shared, thread, .. } = *self;
        if shared.tracer.follows_spans() && shared.current_thread() == Some(thread) {
            crate::domain::switch_span(shared, thread);
        }
        poll
    }
}

/// The predicate is never pinned.
impl<M, P> Unpin for Receive<'_, M, P> {}

impl<M, P> Drop for Receive<'_, M, P> {
    fn drop(&mut self) {
        if self.is_open {
            self.shared.lock().end_receive(self.thread);
        }
    }
}

/// Accounts for a message that is lost to a panic while user code looks at it.
struct LoanGuard<'a>(&'a Shared, Loan);

impl Drop for LoanGuard<'_> {
    fn drop(&mut self) {
        self.0.lock().abandon_loan(&mut self.1);
    }
}
