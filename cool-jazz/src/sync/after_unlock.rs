//! What has to wait until a raw semaphore has been unlocked.

use std::sync::Arc;
use std::task::Waker;

use cool_jazz_collections::pooled;

use crate::domain::{Shared, ThreadAddress};
use crate::error::contain;
use crate::preemption::{self, Hold};
use crate::scheduler::{DeferredList, Scheduler};

/// It may run user code, and is done on dropping this.
pub(super) struct AfterUnlock {
    wakers: pooled::Vec<Waker>,
    deferred: pooled::Vec<(Arc<Shared>, DeferredList)>,
    unused_wakers: pooled::Vec<Waker>,
    /// The last reference to a runtime drops its policy.
    runtimes: pooled::Vec<Arc<Shared>>,
    /// Until the `wakers` have been called.
    hold: Option<Hold>,
}

impl AfterUnlock {
    pub(super) fn new() -> AfterUnlock {
        AfterUnlock {
            wakers: pooled::Vec::new(),
            deferred: pooled::Vec::new(),
            unused_wakers: pooled::Vec::new(),
            runtimes: pooled::Vec::new(),
            hold: None,
        }
    }

    pub(super) fn wake(&mut self, waker: Option<Waker>) {
        self.wakers.extend(waker);
    }

    /// Follows the unlock, in the same critical section. A holder that has let go is lax again, and
    /// must not be preempted before it has woken the next. Our own wakers run no user code, so they are
    /// called here, where nothing calls the allocator either.
    pub(super) fn wake_threads(&mut self) {
        let ours = self.wakers.iter().take_while(|it| ThreadAddress::of(it).is_some()).count();
        self.wakers.drain(..ours).for_each(Waker::wake);
        self.hold = (!self.wakers.is_empty()).then(preemption::hold);
    }

    pub(super) fn discard(&mut self, waker: Option<Waker>) {
        // Ours own nothing.
        self.unused_wakers.extend(waker.filter(|waker| ThreadAddress::of(waker).is_none()));
    }

    pub(super) fn discard_runtime(&mut self, shared: Arc<Shared>) {
        self.runtimes.push(shared);
    }

    /// A scheduler is locked inside a raw semaphore's lock, and never the other way round.
    pub(super) fn with_scheduler<R>(
        &mut self,
        shared: &Arc<Shared>,
        work: impl FnOnce(&mut Scheduler) -> R,
    ) -> R {
        let mut locked = shared.lock();
        let result = work(&mut locked);
        if locked.has_deferred() {
            let mut deferred = DeferredList::new();
            locked.swap_deferred(&mut deferred);
            self.deferred.push((shared.clone(), deferred));
        }
        result
    }
}

impl Drop for AfterUnlock {
    fn drop(&mut self) {
        self.wakers.drain(..).for_each(|waker| contain(|| waker.wake()));
        self.hold = None;
        self.deferred.iter_mut().for_each(|(shared, deferred)| shared.run_deferred(deferred));
    }
}
