use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use sched_policies::{Constraint, ThreadId};

use super::Control;
use super::receive::{Receive, ReceiveError};
use super::worker_slot::WorkerSlot;
use crate::coop;
use crate::domain::Handle;
use crate::domain::release_ports;
use crate::domain::{Shared, current};
use crate::error::Error;
use crate::exit_state::{Cause, Exit};
use crate::port::{Port, Sending, WeakPort};
use crate::scheduler::{Scheduler, Slot, StoreId};

/// A handler's view of its own thread: the message in hand, the mailbox and the runtime.
pub struct Context<M> {
    pub(crate) shared: Arc<Shared>,
    pub(crate) thread: ThreadId,
    pub(super) port: WeakPort<M>,
    /// Where a pool's worker asks for its next message.
    pub(super) worker_slot: Option<Arc<WorkerSlot>>,
}

impl<M: Send + 'static> Context<M> {
    pub(crate) fn new(shared: Arc<Shared>, thread: ThreadId, port: WeakPort<M>) -> Context<M> {
        Context { shared, thread, port, worker_slot: None }
    }

    /// The constraint of the message in hand. It is empty if there is none.
    pub fn constraint(&self) -> Constraint {
        self.shared.lock().current_constraint(self.thread).cloned().unwrap_or(Constraint::NONE)
    }

    /// Whether the message in hand was sent as a [barrier](Sending::barrier).
    pub fn is_barrier(&self) -> bool {
        self.shared.lock().is_current_barrier(self.thread)
    }

    /// How long ago the deadline of the message in hand passed: zero if it has not, or there is
    /// none.
    pub fn lateness(&self) -> Duration {
        self.constraint().deadline().map_or(Duration::ZERO, |deadline| self.shared.now() - deadline)
    }

    /// A port to this thread, unless the last one has been dropped. A thread that keeps it in its
    /// state keeps itself alive; [`Port::downgrade`] avoids that.
    pub fn port(&self) -> Option<Port<M>> {
        self.port.upgrade()
    }

    /// A handle for changing this thread's priority and the like, or for others to watch it.
    pub fn control(&self) -> Control {
        Control::of(&self.shared, self.thread)
    }

    /// The first failure among the threads that have held a port to this one. It tells a stream that
    /// was cut short from one that has ended, in the stop hook or at an input's
    /// [end](crate::port::InputBuilder::on_end).
    ///
    /// An error, a panic and a termination all count, and a restart does not. A thread whose own
    /// stream was cut short passes that failure on to those that it has sent to.
    pub fn upstream_failure(&self) -> Option<Exit> {
        self.shared.lock().upstream_failure(self.thread).map(Arc::unwrap_or_clone)
    }

    /// The runtime, for starting more threads.
    pub fn runtime(&self) -> Handle {
        Handle { shared: self.shared.clone() }
    }

    /// Finishes the message in hand, and waits for the next. `None` once the mailbox is closed and
    /// drained.
    ///
    /// # Cancel safety
    /// No message is lost if it is dropped.
    pub fn receive(&mut self) -> impl Future<Output = Option<M>> + Send {
        Receive::new(&self.shared, self.thread, self.worker_slot.as_deref(), None::<fn(&M) -> bool>)
            .map(Result::ok)
    }

    /// Finishes the message in hand, and waits for the next one that `wanted` accepts.
    ///
    /// The others stay where they are, keep their room and still lift the thread's urgency. If they
    /// could fill the mailbox, give the wanted ones an [input](Port::input) of their own.
    ///
    /// # Errors
    /// If no such message can come: the mailbox is closed, or a barrier is in the way.
    ///
    /// # Cancel safety
    /// No message is lost if it is dropped.
    pub fn receive_if(
        &mut self,
        wanted: impl FnMut(&M) -> bool + Send,
    ) -> impl Future<Output = Result<M, ReceiveError>> + Send {
        Receive::new(&self.shared, self.thread, self.worker_slot.as_deref(), Some(wanted))
    }

    /// Puts `message` aside in the save queue called `queue`, with the constraint in hand.
    ///
    /// It takes room in the mailbox but does not lift the thread, which now has no message in hand.
    /// What is still saved when the thread ends is dropped and counted.
    ///
    /// The queues that hold messages are searched by name, so keep to a few.
    #[doc(alias = "stash")]
    pub fn save(&mut self, queue: &'static str, message: M) {
        let mut message = Some(message);
        self.shared.lock().save(self.thread, queue, &mut message);
    }

    /// Moves the messages of the save queue called `queue` to the front of the mailbox, in order
    /// and with their own constraints. It returns how many there were.
    #[doc(alias = "unstash")]
    pub fn replay(&mut self, queue: &'static str) -> usize {
        self.replay_queue(Some(queue))
    }

    /// Sends `message` in place of the one in hand, for another thread to finish.
    ///
    /// Unlike a plain send it keeps the whole constraint, the cost and being a barrier included,
    /// and once it is delivered this thread is no longer urgent on its behalf. A caller that waits for
    /// the answer then lends its urgency to the new receiver.
    pub fn forward<'p, N: Send + 'static>(
        &mut self,
        to: &'p Port<N>,
        message: N,
    ) -> Sending<'p, N> {
        let options = self.shared.lock().forwarding(self.thread);
        to.send(message).forwarding(options)
    }

    /// Finishes the current message and gives the next, if that needs no decision.
    #[inline(always)]
    pub(crate) fn next_fast(&self) -> Option<M> {
        if !current::has_more() {
            return None;
        }
        release_ports();
        let mut locked = self.shared.lock_for_unlock();
        let Some((store, slot, has_more)) = next_fast(&mut locked, self.thread) else {
            locked.unlock();
            return None;
        };
        let message = locked.store(store).take(slot);
        current::set_has_more(has_more);
        coop::renew();
        locked.unlock();
        message
    }

    /// Another view of the same thread, for a reader that a decoder keeps.
    pub(crate) fn duplicate(&self) -> Context<M> {
        Context::new(self.shared.clone(), self.thread, self.port.clone())
    }

    /// Replays one save queue or all, a piece at a time.
    pub(super) fn replay_queue(&self, queue: Option<&str>) -> usize {
        let mut total = 0;
        loop {
            let mut locked = self.shared.lock();
            locked.update_time();
            let (count, has_more) = locked.replay(self.thread, queue);
            total += count;
            if !has_more {
                return total;
            }
        }
    }

    /// It comes before the thread's ports are dropped, which pass it on.
    pub(crate) fn record_failure(&self, error: &Error) {
        self.shared.record_failure(self.thread, Cause::of(&**error));
    }
}

/// One copy serves every type of message.
#[inline(never)]
fn next_fast(scheduler: &mut Scheduler, thread: ThreadId) -> Option<(StoreId, Slot, bool)> {
    scheduler.next_fast(thread)
}

impl<M> fmt::Debug for Context<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context").field("thread", &self.thread).finish_non_exhaustive()
    }
}
