//! A send by the scheduler's short cut.

use std::task::{Poll, Waker};

use sched_policies::ThreadId;

use super::SendRequest;
use crate::scheduler::{Scheduler, Slot};
use crate::shared::{Locked, current};

impl<'a> SendRequest<'a> {
    /// The common case: a thread of this runtime, whose first attempt finds room. It is `None` if
    /// nothing has been done. If the sender may have to give way, `check` decides that.
    #[inline(always)]
    pub(in crate::port) fn send_express<M: Send + 'static>(
        &mut self,
        message: &mut Option<M>,
        check: impl FnOnce(Locked<'a>, ThreadId) -> Poll<()>,
    ) -> Option<Poll<()>> {
        let sender =
            self.shared.turn().filter(|_| !self.needs_slow_path && !current::is_expiring())?;
        let mut locked = self.shared.lock();
        let slot = locked.store(self.store).insert(message.take());
        match self.post_express(&mut locked, sender, slot) {
            Some(true) => {
                locked.unlock();
                Some(Poll::Ready(()))
            }
            Some(false) => Some(check(locked, sender)),
            None => {
                *message = locked.store(self.store).take(slot);
                None
            }
        }
    }

    /// If it has posted, this tells whether the sender has also passed its checkpoint.
    #[inline(never)]
    fn post_express(
        &mut self,
        scheduler: &mut Scheduler,
        sender: ThreadId,
        slot: Slot,
    ) -> Option<bool> {
        match scheduler.is_observed() {
            true => self.post_observed(scheduler, sender, slot),
            false => self.post_express_as::<false>(scheduler, sender, slot),
        }
    }

    /// A span has to be taken outside the lock, and so takes the general way.
    #[cold]
    #[inline(never)]
    fn post_observed(
        &mut self,
        scheduler: &mut Scheduler,
        sender: ThreadId,
        slot: Slot,
    ) -> Option<bool> {
        let may = !self.shared.tracer.follows_spans();
        may.then(|| self.post_express_as::<true>(scheduler, sender, slot)).flatten()
    }

    #[inline(always)]
    fn post_express_as<const IS_OBSERVED: bool>(
        &mut self,
        scheduler: &mut Scheduler,
        sender: ThreadId,
        slot: Slot,
    ) -> Option<bool> {
        let (envelope, has_passed) =
            scheduler.post_express::<IS_OBSERVED>((self.input, sender), slot, &mut self.options)?;
        if let Some(call) = self.call
            && !scheduler.note_request(call, Some(sender), envelope)
        {
            self.call = None;
        }
        Some(has_passed)
    }
}

#[inline(never)]
pub(in crate::port) fn give_way_if_due(
    mut locked: Locked<'_>,
    sender: ThreadId,
    waker: Option<&Waker>,
) -> Poll<()> {
    match waker {
        Some(waker) if locked.must_give_way(sender) => {
            locked.wake_self(waker);
            Poll::Pending
        }
        _ => Poll::Ready(()),
    }
}
