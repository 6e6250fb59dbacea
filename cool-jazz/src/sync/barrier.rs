use std::fmt;

use super::Wait;
use super::label::SemaphoreKind;
use super::raw_semaphore::RawSemaphore;

/// Lets a number of threads wait for each other, again and again.
///
/// Waiters lend to nobody, as it is not known who is yet to come.
pub struct Barrier {
    raw: RawSemaphore,
    parties: usize,
}

impl Barrier {
    /// One that opens whenever `parties` wait at it. With 0 or 1, nobody ever waits.
    #[track_caller]
    pub const fn new(parties: usize) -> Barrier {
        Barrier { raw: RawSemaphore::new(SemaphoreKind::Signal("barrier"), 0), parties }
    }

    /// Waits for the others, and gives `true` to the one that came last. A wait that is dropped or
    /// times out no longer counts, unless the last comes in that very instant.
    pub fn wait(&self) -> Wait<impl Future<Output = bool>> {
        Wait::new(async {
            let Some(waiter) = self.raw.enqueue_or_wake_all(self.parties.saturating_sub(1)) else {
                return true;
            };
            self.raw.consume(waiter.await);
            false
        })
    }
}

impl fmt::Debug for Barrier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Barrier").field("parties", &self.parties).finish()
    }
}
