//! How many waiters without a ticket a descriptor keeps.
//!
//! A caller of a `poll_` method never says that it has gone. So at a limit they are woken and
//! forgotten, and those that are still there come back. Too low a limit would have them wake each
//! other for ever, and one that rose at every sweep would let the abandoned pile up. So it rises only
//! with the number that are seen to come back from one sweep.

use std::task::Waker;

pub(crate) const LEAST_LIMIT: usize = 32;

#[derive(Default)]
pub(crate) struct Crowd {
    /// Those of one sweep that have yet to come back.
    watched: Vec<Waker>,
    returned: usize,
    most_returned: usize,
    sweeps: u64,
}

impl Crowd {
    pub(crate) fn limit(&self) -> usize {
        LEAST_LIMIT.max(2 * self.most_returned)
    }

    /// Notes that `waker` waits. The result is for the caller to drop outside its lock.
    pub(crate) fn note_wait(&mut self, waker: &Waker) -> Option<Waker> {
        let place = self.watched.iter().position(|it| it.will_wake(waker))?;
        self.returned += 1;
        self.most_returned = self.most_returned.max(self.returned);
        Some(self.watched.swap_remove(place))
    }

    /// Counts a sweep, and tells whether to watch it. Each watch may last twice as long as the one
    /// before, as the woken may be queued behind any number of others.
    pub(crate) fn note_sweep(&mut self) -> bool {
        self.sweeps += 1;
        self.watched.is_empty() || self.sweeps.is_power_of_two()
    }

    /// Gives back those that were watched before.
    pub(crate) fn watch(&mut self, swept: Vec<Waker>) -> Vec<Waker> {
        self.returned = 0;
        std::mem::replace(&mut self.watched, swept)
    }
}
