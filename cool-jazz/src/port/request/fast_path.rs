//! A send by the scheduler's fast path.

use std::task::{Poll, Waker};

use sched_policies::ThreadId;

use super::SendRequest;
use crate::coverage::{self, Path};
use crate::domain::{Locked, current};
use crate::scheduler::{Scheduler, Slot};

impl<'a> SendRequest<'a> {
    /// The common case: a thread of this runtime, whose first attempt finds room. It is `None` if
    /// nothing has been done. If the sender may have to yield, `check` decides that.
    #[inline(always)]
    pub(in crate::port) fn send_fast<M: Send + 'static>(
        &mut self,
        message: &mut Option<M>,
        check: impl FnOnce(Locked<'a>, ThreadId) -> Poll<()>,
    ) -> Option<Poll<()>> {
        let sender = self
            .shared
            .current_thread()
            .filter(|_| !self.needs_slow_path && !current::is_expiring())?;
        let mut locked = self.shared.lock_for_unlock();
        let slot = locked.store(self.store).insert(message.take());
        match self.post_fast(&mut locked, sender, slot) {
            Some(true) => {
                coverage::note(Path::PostFast);
                locked.unlock();
                Some(Poll::Ready(()))
            }
            Some(false) => {
                locked.allow_drop();
                Some(check(locked, sender))
            }
            None => {
                locked.allow_drop();
                *message = locked.store(self.store).take(slot);
                None
            }
        }
    }

    /// If it has posted, this tells whether the sender has also passed its checkpoint.
    #[inline(never)]
    fn post_fast(
        &mut self,
        scheduler: &mut Scheduler,
        sender: ThreadId,
        slot: Slot,
    ) -> Option<bool> {
        match scheduler.is_observed() {
            true => self.post_observed(scheduler, sender, slot),
            false => self.post_fast_as::<false>(scheduler, sender, slot),
        }
    }

    /// A span has to be taken outside the lock, and so takes the slow path.
    #[cold]
    #[inline(never)]
    fn post_observed(
        &mut self,
        scheduler: &mut Scheduler,
        sender: ThreadId,
        slot: Slot,
    ) -> Option<bool> {
        let may = !self.shared.tracer.follows_spans();
        may.then(|| self.post_fast_as::<true>(scheduler, sender, slot)).flatten()
    }

    #[inline(always)]
    fn post_fast_as<const IS_OBSERVED: bool>(
        &mut self,
        scheduler: &mut Scheduler,
        sender: ThreadId,
        slot: Slot,
    ) -> Option<bool> {
        scheduler.post_fast::<IS_OBSERVED>(&mut self.send, sender, slot)
    }
}

#[inline(never)]
pub(in crate::port) fn yield_if_needed(
    mut locked: Locked<'_>,
    sender: ThreadId,
    waker: Option<&Waker>,
) -> Poll<()> {
    match waker {
        Some(waker) if locked.should_yield(sender) => {
            locked.wake_self(waker);
            Poll::Pending
        }
        _ => Poll::Ready(()),
    }
}
