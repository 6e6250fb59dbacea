//! Waits for an input to close.

use sched_policies::host::Place;

use super::{InputId, Scheduler, WaitId, Wake};

/// Its place counts only while the input is open.
#[derive(Clone, Copy)]
pub(crate) struct Vigil(WaitId, Place);

impl Scheduler {
    /// Begins or renews a wait for `id` to close. `None` if it has, and then the wait is over.
    pub(crate) fn await_closing(
        &mut self,
        id: InputId,
        closing: Option<Vigil>,
        wake: Wake,
    ) -> Option<Vigil> {
        if self.receiver_of(id).is_none() {
            closing.inspect(|&closing| self.end_closing(id, closing));
            self.discard_wake(wake);
            return None;
        }
        let wait = self.wait_plainly(closing.map(|it| it.0), wake);
        closing.or_else(|| {
            let serial = self.next_serial();
            Some(Vigil(wait, self.inputs[id].extras().closings.insert(serial, wait)))
        })
    }

    pub(crate) fn end_closing(&mut self, id: InputId, Vigil(wait, place): Vigil) {
        if self.receiver_of(id).is_some() {
            self.inputs[id].extras().closings.remove(place);
        }
        self.end_wait(wait);
    }

    pub(super) fn announce_closing(&mut self, id: InputId) {
        while let Some(wait) = self.inputs[id].extras.as_mut().and_then(|it| it.closings.pop()) {
            self.notify(wait);
        }
    }
}
