//! The scheduler's lock, and what is done on releasing it.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::task::Waker;

use sched_policies::{Profile, ThreadId};

use super::{Shared, State, current};
use crate::error::{StartError, contain};
use crate::platform::FutexGuard;
use crate::scheduler::{Owed, Scheduler, ThreadAttrs};
use crate::trace;
use crate::{coop, critical};

thread_local! {
    static SPARE_OWED: Cell<Vec<Owed>> = const { Cell::new(Vec::new()) };
}

/// The locked scheduler, during which the holder is not preempted. Dropping it wakes or interrupts
/// the processors that need it, and settles whatever the scheduler [owes](Owed).
pub(crate) struct Locked<'a> {
    shared: &'a Shared,
    /// `None` only while this is being dropped.
    guard: Option<FutexGuard<'a, State>>,
}

impl Shared {
    #[inline(always)]
    pub(crate) fn lock(&self) -> Locked<'_> {
        critical::enter();
        let mut guard = self.state.lock();
        if guard.roster.calm_keeper != current::activation_number() {
            guard.scheduler.end_calm();
        }
        if guard.scheduler.needs_exact_time() {
            self.tell_time(&mut guard.scheduler);
        }
        Locked { shared: self, guard: Some(guard) }
    }

    /// Runs `work` with the scheduler locked. Unlike dropping a [`Locked`], it is always inlined.
    #[inline(always)]
    pub(crate) fn locking<R>(&self, work: impl FnOnce(&mut Scheduler) -> R) -> R {
        let mut locked = self.lock();
        let result = work(&mut locked);
        locked.unlock();
        result
    }

    #[inline(never)]
    fn tell_time(&self, scheduler: &mut Scheduler) {
        scheduler.set_time(self.now());
    }

    #[inline(never)]
    fn catch_up(&self, scheduler: &mut Scheduler, p: usize) {
        // A simulation rings its timers itself.
        if !self.is_simulated() {
            scheduler.set_time(self.now());
            scheduler.note_reading(p);
            scheduler.ring_timers();
        }
    }

    #[inline(always)]
    fn release(&self, mut guard: FutexGuard<'_, State>) {
        if guard.scheduler.needs_review() || guard.scheduler.owes() {
            return self.release_with_duties(guard);
        }
        self.check(&mut guard);
        drop(guard);
        critical::leave();
    }

    #[inline(never)]
    fn release_with_duties(&self, mut guard: FutexGuard<'_, State>) {
        let State { scheduler, roster, .. } = &mut *guard;
        if let Some(crew) = self.crew() {
            roster.review(scheduler, crew);
        }
        scheduler.mark_reviewed();
        self.check(&mut guard);
        if guard.roster.has_duties() || guard.scheduler.owes() {
            return self.release_and_settle(guard);
        }
        drop(guard);
        critical::leave();
    }

    /// In a debug build, asserts that the cached decisions and the plan are what they would be now.
    #[inline(always)]
    fn check(&self, State { scheduler, roster, .. }: &mut State) {
        if cfg!(debug_assertions) && scheduler.can_be_checked() && !std::thread::panicking() {
            scheduler.check_decisions();
            self.crew().inspect(|crew| roster.check(scheduler, crew));
        }
    }

    #[inline(never)]
    fn release_and_settle(&self, mut guard: FutexGuard<'_, State>) {
        let (duties, mut owed) = (guard.roster.take_duties(), Vec::new());
        if guard.scheduler.owes() {
            owed = SPARE_OWED.try_with(Cell::take).unwrap_or_default();
            guard.scheduler.swap_owed(&mut owed);
        }
        drop(guard);
        self.crew().inspect(|crew| duties.perform(crew));
        critical::leave();
        if !owed.is_empty() {
            self.settle(&mut owed);
            let _ = SPARE_OWED.try_with(|spare| spare.set(owed));
        }
    }

    /// Runs what the scheduler owes. A panic in one destructor or waker spares the rest.
    pub(crate) fn settle(&self, owed: &mut Vec<Owed>) {
        for item in owed.drain(..) {
            contain(|| match item {
                Owed::Wake(waker) => waker.wake(),
                Owed::DropWaker(waker) => drop(waker),
                Owed::DropConstraint(constraint) => drop(constraint),
                Owed::Drop(value) => drop(value),
                Owed::Bury(mut body, fate) => body.as_mut().abandon(fate.as_ref()),
                Owed::Undelivered(hook, mut message, why) => hook(&mut *message, why),
                Owed::Seal(fate) => self.seal(fate),
                Owed::Report(fault) => trace::report(fault),
                Owed::Stop => coop::note_stop(),
                Owed::WakeCollector => self.tracer.wake_collector(),
            });
        }
    }
}

impl Locked<'_> {
    #[inline(always)]
    pub(crate) fn state(&mut self) -> &mut State {
        self.guard.as_mut().expect("the lock is held")
    }

    /// As dropping it, but always inlined.
    #[inline(always)]
    pub(crate) fn unlock(self) {
        let mut this = ManuallyDrop::new(self);
        if let Some(guard) = this.guard.take() {
            this.shared.release(guard);
        }
    }

    #[inline(always)]
    pub(crate) fn tell_time(&mut self) {
        self.shared.tell_time(self);
    }

    /// Creates a thread as a child of the one whose step this is, if any.
    #[inline(always)]
    pub(crate) fn create(
        &mut self,
        name: Option<Arc<str>>,
        profile: Profile,
        attrs: ThreadAttrs,
    ) -> Result<ThreadId, StartError> {
        let parent = self.shared.turn();
        self.create_child(parent, name, profile, attrs)
    }

    /// Brings the time and the timers up to date, if a decision on processor `p` needs that.
    #[inline(always)]
    pub(crate) fn catch_up(&mut self, p: usize) {
        if self.wants_time(p) {
            self.shared.catch_up(self, p);
        }
    }

    /// Whether `thread`, whose step this is, should let another run at this await. It should if it
    /// has lost its processor.
    #[inline(always)]
    pub(crate) fn must_give_way(&mut self, thread: ThreadId) -> bool {
        let Some(p) = self.processor_of(thread) else { return true };
        self.catch_up(p);
        self.checkpoint(thread, p)
    }

    /// Unlocks and wakes `waker`, for a future that is about to return `Pending` to give way.
    #[inline(always)]
    pub(crate) fn wake_self(mut self, waker: &Waker) {
        match self.shared.thread_of(waker) {
            Some(thread) => self.wake(thread),
            None => {
                drop(self);
                waker.wake_by_ref();
            }
        }
    }

    /// Unlocks. If it returns true, the calling future must return `Pending` to give way.
    #[must_use]
    pub(crate) fn give_way(mut self, waker: &Waker) -> bool {
        let must = self.shared.turn().is_some_and(|thread| self.must_give_way(thread));
        if must {
            self.wake_self(waker);
        }
        must
    }
}

impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        self.guard.take().into_iter().for_each(|guard| self.shared.release(guard));
    }
}

impl Deref for Locked<'_> {
    type Target = Scheduler;

    #[inline(always)]
    fn deref(&self) -> &Scheduler {
        &self.guard.as_ref().expect("the lock is held").scheduler
    }
}

impl DerefMut for Locked<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Scheduler {
        &mut self.state().scheduler
    }
}
