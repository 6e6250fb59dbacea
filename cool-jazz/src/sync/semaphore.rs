use std::fmt;
use std::sync::Arc;

use futures::FutureExt;
use sched_policies::ThreadId;

use super::Wait;
use super::label::SemaphoreKind;
use super::permits::{HeldPermits, PermitRequest};
use super::raw_semaphore::RawSemaphore;
use crate::domain::{Shared, ThreadAddress, current};

/// A count of permits, for a limited resource or for signalling. Clones share the count.
///
/// Every holder of a [`SemaphorePermit`] runs at least as urgently as those who wait for one, or
/// where there are more than 64, that many at a time.
/// [`wait`](Semaphore::wait) and [`post`](Semaphore::post), the classic P and V, have no holder.
#[derive(Clone)]
pub struct Semaphore(pub(super) Arc<RawSemaphore>);

/// One permit of a [`Semaphore`], which goes back when this is dropped.
#[must_use = "the permit goes back as soon as this is dropped"]
pub struct SemaphorePermit {
    raw: Arc<RawSemaphore>,
    held: HeldPermits,
}

impl Semaphore {
    /// A semaphore with `permits`, of which it keeps at most `usize::MAX / 2`. Reports name it by the
    /// place of this call.
    #[track_caller]
    pub fn new(permits: usize) -> Semaphore {
        Semaphore(Arc::new(RawSemaphore::new(SemaphoreKind::Semaphore, permits.min(MAX_PERMITS))))
    }

    /// Sets its name in reports and traces.
    ///
    /// # Panics
    /// If it has a clone or a permit is out.
    #[must_use]
    #[track_caller]
    pub fn named(mut self, name: &'static str) -> Semaphore {
        let raw = Arc::get_mut(&mut self.0).expect("a semaphore is named before it is shared");
        raw.label.name = Some(name);
        self
    }

    /// Waits for a permit.
    pub fn acquire(&self) -> Wait<impl Future<Output = SemaphorePermit>> {
        Wait::new(self.0.acquire(PermitRequest::ONE).map(|held| self.permit(held)))
    }

    /// Takes a permit if that needs no waiting.
    pub fn try_acquire(&self) -> Option<SemaphorePermit> {
        self.0.try_acquire(PermitRequest::ONE).map(|held| self.permit(held))
    }

    /// P: waits for a permit, and uses it up.
    pub fn wait(&self) -> Wait<impl Future<Output = ()>> {
        Wait::new(self.0.acquire(PermitRequest::ONE).map(|held| self.0.consume(held)))
    }

    /// V: adds a permit. It never waits.
    #[doc(alias = "signal", alias = "add_permits")]
    pub fn post(&self) {
        self.0.post(MAX_PERMITS);
    }

    /// How many permits could be had now.
    pub fn available(&self) -> usize {
        self.0.available()
    }

    /// Has waiters donate to `thread` as if it held a permit, because it will post one.
    pub(crate) fn donation_target(&self, shared: &Shared, thread: ThreadId) -> SemaphorePermit {
        self.permit(self.0.add_holder(Some(ThreadAddress::new(shared.tag, thread)), None))
    }

    fn permit(&self, held: HeldPermits) -> SemaphorePermit {
        SemaphorePermit { raw: self.0.clone(), held }
    }
}

const MAX_PERMITS: usize = usize::MAX / 2;

impl SemaphorePermit {
    /// Makes the calling thread the holder that waiters lend to. Until then that is the thread that
    /// acquired the permit, wherever it has been sent.
    pub fn adopt(&mut self) {
        self.held = self.raw.add_holder(current::thread(), Some(&self.held));
    }
}

impl Drop for SemaphorePermit {
    fn drop(&mut self) {
        self.raw.release(&self.held);
    }
}

impl fmt::Debug for Semaphore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Semaphore").field("available", &self.available()).finish()
    }
}

impl fmt::Debug for SemaphorePermit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SemaphorePermit")
    }
}
