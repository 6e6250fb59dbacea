//! Waits for an input to close.

use cool_jazz_collections::Place;

use crate::scheduler::Scheduler;
use crate::scheduler::ids::{InputId, WaitId};
use crate::scheduler::waits::Wake;

/// Its place counts only while the input is open.
#[derive(Clone, Copy)]
pub(crate) struct CloseWaiter(WaitId, Place);

impl Scheduler {
    /// Begins or renews a wait for `id` to close. `None` if it has, and then the wait is over.
    pub(crate) fn poll_closed(
        &mut self,
        id: InputId,
        closing: Option<CloseWaiter>,
        wake: Wake,
    ) -> Option<CloseWaiter> {
        if self.receiver_of(id).is_none() {
            closing.inspect(|&closing| self.cancel_close_wait(id, closing));
            self.discard_wake(wake);
            return None;
        }
        let wait = self.register_wait(closing.map(|it| it.0), wake);
        closing.or_else(|| {
            let serial = self.next_serial();
            Some(CloseWaiter(wait, self.inputs[id].extras().close_waiters.insert(serial, wait)))
        })
    }

    pub(crate) fn cancel_close_wait(&mut self, id: InputId, CloseWaiter(wait, place): CloseWaiter) {
        if self.receiver_of(id).is_some() {
            self.inputs[id].extras().close_waiters.remove(place);
        }
        self.end_wait(wait);
    }

    pub(super) fn wake_close_waiters(&mut self, id: InputId) {
        while let Some(wait) = self.inputs[id].extras.as_mut().and_then(|it| it.close_waiters.pop())
        {
            self.notify(wait);
        }
    }
}
