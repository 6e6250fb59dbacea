//! A panic under the scheduler's lock ends the process.
//!
//! It comes from a broken internal rule, since a policy's or a queue's is caught where that is
//! called. The scheduler is then half changed, and the next to lock it would go on with that.

use std::ops::{Deref, DerefMut};

use super::SharedState;
use crate::platform::{FutexGuard, FutexLock};

/// One hold of the lock. Dropping it, and not [ending](Hold::end) it, aborts.
pub(super) struct Hold<'a> {
    /// It comes first, so that the lock is not released before.
    abort: AbortOnDrop,
    guard: FutexGuard<'a, SharedState>,
}

struct AbortOnDrop;

impl Hold<'_> {
    #[inline(always)]
    pub(super) fn begin(lock: &FutexLock<SharedState>) -> Hold<'_> {
        Hold { guard: lock.lock(), abort: AbortOnDrop }
    }

    #[inline(always)]
    pub(super) fn end(self) {
        std::mem::forget(self.abort);
    }
}

impl Drop for AbortOnDrop {
    #[cold]
    fn drop(&mut self) {
        // Unit tests break rules in order to see that found.
        if !cfg!(test) || std::env::var_os("ABORT_UNDER_LOCK").is_some() {
            std::process::abort();
        }
    }
}

impl Deref for Hold<'_> {
    type Target = SharedState;

    #[inline(always)]
    fn deref(&self) -> &SharedState {
        &self.guard
    }
}

impl DerefMut for Hold<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut SharedState {
        &mut self.guard
    }
}
