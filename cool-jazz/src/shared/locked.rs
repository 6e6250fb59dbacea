//! The scheduler's lock, and what is done on releasing it.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{MutexGuard, PoisonError, TryLockError};
use std::task::Waker;

use super::current::{self, Turn};
use super::{Shared, State, World, waker};
use crate::error::describe;
use crate::scheduler::{Owed, Scheduler};
use crate::trace;

/// The lock is held for tens of nanoseconds, and sleeping on it costs microseconds. The pauses
/// double, so that a holder with more to do keeps the scheduler's data in its cache.
const PAUSES: [u32; 12] = [1, 2, 4, 8, 16, 32, 64, 64, 64, 64, 64, 64];

thread_local! {
    static SPARE_OWED: Cell<Vec<Owed>> = const { Cell::new(Vec::new()) };
}

/// The locked scheduler. Dropping it wakes the processors that are needed, and settles whatever
/// the scheduler [owes](Owed).
pub(crate) struct Locked<'a> {
    shared: &'a Shared,
    /// `None` only while this is being dropped.
    guard: Option<MutexGuard<'a, State>>,
}

impl Shared {
    #[inline]
    pub(crate) fn lock(&self) -> Locked<'_> {
        let guard = self.state.try_lock().unwrap_or_else(|error| {
            drop(error);
            self.lock_slowly()
        });
        let mut locked = Locked { shared: self, guard: Some(guard) };
        if locked.needs_exact_time() {
            locked.tell_time();
        }
        locked
    }

    /// Poisoning is ignored: only a panic that is unwinding elsewhere on the stack can cause it.
    #[cold]
    fn lock_slowly(&self) -> MutexGuard<'_, State> {
        for pauses in PAUSES {
            (0..pauses).for_each(|_| std::hint::spin_loop());
            match self.state.try_lock() {
                Ok(guard) => return guard,
                Err(TryLockError::Poisoned(poisoned)) => return poisoned.into_inner(),
                Err(TryLockError::WouldBlock) => {}
            }
        }
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs what the scheduler owes. A panic in one destructor or waker spares the rest.
    fn settle(&self, owed: &mut Vec<Owed>) {
        for item in owed.drain(..) {
            let settled = catch_unwind(AssertUnwindSafe(|| match item {
                Owed::Wake(waker) => waker.wake(),
                Owed::DropWaker(waker) => drop(waker),
                Owed::DropConstraint(constraint) => drop(constraint),
                Owed::Drop(value) => drop(value),
                Owed::Bury(body, name) => {
                    if let Some(failure) = body.failure() {
                        let thread = describe(name.as_deref());
                        trace::report(&format!("{thread} {failure}, and nobody joined it"));
                    }
                }
                Owed::Report(fault) => trace::report(&fault),
                Owed::WakeCollector => self.tracer.wake_collector(),
            }));
            // The panic hook has reported it.
            drop(settled);
        }
    }
}

impl Locked<'_> {
    #[inline]
    pub(crate) fn state(&mut self) -> &mut State {
        self.guard.as_mut().expect("the lock is held")
    }

    #[inline]
    pub(crate) fn tell_time(&mut self) {
        let now = self.shared.now();
        self.set_time(now);
    }

    /// Brings timers and the slice up to date before a decision on processor `p`. A simulation
    /// rings its timers itself.
    #[inline]
    pub(crate) fn catch_up(&mut self, p: usize) {
        if self.wants_time(p) && !self.shared.is_simulated() {
            self.tell_time();
            self.start_slice(p);
            self.ring_timers();
        }
    }

    /// Whether the thread whose turn it is should let another run at this await.
    #[inline]
    pub(crate) fn must_give_way(&mut self, turn: Turn) -> bool {
        self.catch_up(turn.processor);
        self.checkpoint(turn.processor)
    }

    /// Unlocks and wakes `waker`, for a future that is about to return `Pending` to give way.
    #[inline]
    pub(crate) fn wake_self(mut self, waker: &Waker) {
        match waker::thread_of(waker, self.shared.tag) {
            Some(thread) => self.wake(thread),
            None => {
                drop(self);
                waker.wake_by_ref();
            }
        }
    }

    /// Unlocks. If it returns true, the calling future must return `Pending` to give way.
    #[inline]
    #[must_use]
    pub(crate) fn give_way(mut self, waker: &Waker) -> bool {
        let must = self.shared.turn().is_some_and(|turn| self.must_give_way(turn));
        if must {
            self.wake_self(waker);
        }
        must
    }

    #[inline(never)]
    fn release_with_duties(&mut self) {
        let Some(mut guard) = self.guard.take() else { return };
        let State { scheduler, idle, .. } = &mut *guard;
        let roused = idle.rouse_if_needed(scheduler, || current::is_processor_of(self.shared.tag));
        let mut owed = Vec::new();
        if scheduler.owes() {
            owed = SPARE_OWED.try_with(Cell::take).unwrap_or_default();
            scheduler.swap_owed(&mut owed);
        }
        drop(guard);
        if let (Some(roused), World::Real(bells)) = (roused, &self.shared.world) {
            bells.ring(roused);
        }
        if !owed.is_empty() {
            self.shared.settle(&mut owed);
            let _ = SPARE_OWED.try_with(|spare| spare.set(owed));
        }
    }
}

impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        let state = self.state();
        if state.scheduler.owes() || state.idle.has_sleepers() {
            self.release_with_duties();
        }
    }
}

impl Deref for Locked<'_> {
    type Target = Scheduler;

    #[inline]
    fn deref(&self) -> &Scheduler {
        &self.guard.as_ref().expect("the lock is held").scheduler
    }
}

impl DerefMut for Locked<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Scheduler {
        &mut self.state().scheduler
    }
}
