//! The scheduler's lock, and what is done on releasing it.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::task::Waker;

use cool_jazz_collections::count;
use sched_policies::ThreadId;

use super::hold::Hold;
use super::{Driver, Shared, SharedState, current, preempt_count};
use crate::cpu::Caller;
use crate::critical;
use crate::scheduler::{DeferredList, Scheduler};

/// Any more, as when many processors are added, are performed under the lock.
const EFFECTS_AFTER_UNLOCK: usize = 6;

thread_local! {
    /// The first use of the spare registers its destructor, for which the C library allocates.
    static HAS_SPARE: Cell<bool> = const { Cell::new(false) };
    static SPARE_DEFERRED: Cell<DeferredList> = const { Cell::new(DeferredList::new()) };
}

/// The locked scheduler, during which the holder is not preempted. Dropping it wakes or interrupts
/// the processors that need it, and runs whatever the scheduler has deferred.
pub(crate) struct Locked<'a> {
    shared: &'a Shared,
    /// `None` only while this is being dropped.
    guard: Option<Hold<'a>>,
}

impl Shared {
    #[inline(always)]
    pub(crate) fn lock(&self) -> Locked<'_> {
        let mut locked = self.lock_for_unlock();
        locked.allow_drop();
        locked
    }

    /// A slightly quicker `lock`, for a caller that releases it by [`Locked::unlock`], or else
    /// first calls [`Locked::allow_drop`].
    #[inline(always)]
    pub(crate) fn lock_for_unlock(&self) -> Locked<'_> {
        critical::enter();
        let mut guard = Hold::begin(&self.state);
        count::begin_hold();
        if guard.cpus.fast_mode_owner != current::activation_number() {
            guard.scheduler.leave_fast_mode();
        }
        if guard.scheduler.needs_exact_time() {
            self.update_time(&mut guard.scheduler);
        }
        Locked { shared: self, guard: Some(guard) }
    }

    /// Runs `work` with the scheduler locked. Unlike dropping a [`Locked`], it is always inlined.
    #[inline(always)]
    pub(crate) fn locking<R>(&self, work: impl FnOnce(&mut Scheduler) -> R) -> R {
        let mut locked = self.lock_for_unlock();
        let result = work(&mut locked);
        locked.unlock();
        result
    }

    #[inline(never)]
    fn update_time(&self, scheduler: &mut Scheduler) {
        scheduler.set_time(self.now());
        scheduler.note_actor(|| self.current_thread());
    }

    #[inline(never)]
    fn read_clock_for(&self, scheduler: &mut Scheduler, p: usize) {
        scheduler.read_clock(p, self.now());
    }

    #[inline(never)]
    fn release_unless_broken(&self, guard: Hold<'_>) {
        // Otherwise the panic has come under the lock, and dropping the hold aborts.
        if guard.is_locked_during_panic || !std::thread::panicking() {
            self.release(guard);
        }
    }

    #[inline(always)]
    fn release(&self, mut guard: Hold<'_>) {
        if guard.scheduler.needs_resched() || guard.scheduler.has_deferred() {
            return self.release_and_reschedule(guard);
        }
        self.check(&mut guard);
        guard.end();
        critical::leave();
    }

    #[inline(never)]
    fn release_and_reschedule(&self, mut guard: Hold<'_>) {
        let SharedState { scheduler, cpus, .. } = &mut *guard;
        let processor = match &self.driver {
            Driver::Real(driver) => current::processor(driver),
            Driver::Simulated(driver) => driver.acting(),
        };
        let number = current::activation_number();
        cpus.reschedule(scheduler, &Caller { processor, number, clock: || self.now() });
        scheduler.clear_resched();
        guard.is_locked_during_panic = false;
        self.check(&mut guard);
        if guard.cpus.has_effects() || guard.scheduler.has_deferred() {
            self.real_driver().zip(processor).inspect(|&(driver, p)| driver.note_cpu(p));
            return self.release_and_run_deferred(guard);
        }
        guard.end();
        critical::leave();
    }

    /// In a debug build, asserts that the cached decisions and the plan are what they would be now.
    #[inline(always)]
    fn check(&self, SharedState { scheduler, cpus, .. }: &mut SharedState) {
        count::end_hold();
        if cfg!(debug_assertions) && scheduler.can_be_checked() && !std::thread::panicking() {
            scheduler.check_decisions();
            cpus.check(scheduler, || self.now());
        }
    }

    #[inline(never)]
    fn release_and_run_deferred(&self, mut guard: Hold<'_>) {
        let mut preemption_off = None;
        let (mut effects, mut deferred) = ([None; EFFECTS_AFTER_UNLOCK], DeferredList::new());
        self.real_driver().inspect(|driver| driver.take_effects(&mut guard.cpus, &mut effects));
        if guard.scheduler.has_deferred() {
            if HAS_SPARE.get() {
                deferred = SPARE_DEFERRED.try_with(Cell::take).unwrap_or_default();
            }
            guard.scheduler.swap_deferred(&mut deferred);
            // Otherwise a thread of middling urgency could keep a lax caller from finishing a boost.
            let is_lax = |&thread: &ThreadId| guard.scheduler.raises_above(&deferred, thread);
            preemption_off = self.current_thread().filter(is_lax).map(|_| preempt_count::disable());
        }
        guard.end();
        self.real_driver()
            .inspect(|driver| effects.iter().flatten().for_each(|&it| driver.perform(it)));
        critical::leave();
        if let Some(epoch) = preemption_off {
            self.finish_raising(&mut deferred);
            preempt_count::enable(epoch);
        }
        if !deferred.is_empty() {
            self.run_deferred(&mut deferred);
            HAS_SPARE.set(SPARE_DEFERRED.try_with(|spare| spare.set(deferred)).is_ok());
        }
    }
}

#[cold]
fn note_outer_panic(state: &mut SharedState) {
    state.is_locked_during_panic = true;
    // The slow unlock clears it.
    state.scheduler.request_resched();
}

impl Locked<'_> {
    #[inline(always)]
    pub(crate) fn state(&mut self) -> &mut SharedState {
        self.guard.as_mut().expect("the lock is held")
    }

    /// Notes whether the caller is unwinding already, so that dropping this can tell a new panic.
    #[inline(always)]
    pub(crate) fn allow_drop(&mut self) {
        if std::thread::panicking() {
            note_outer_panic(self.state());
        }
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
    pub(crate) fn update_time(&mut self) {
        self.shared.update_time(self);
    }

    /// Brings the time and the timers up to date, if a decision on processor `p` needs that.
    #[inline(always)]
    pub(crate) fn update_time_if_due(&mut self, p: usize) {
        if self.wants_time(p) {
            self.shared.read_clock_for(self, p);
        }
    }

    /// Whether `thread`, whose step this is, should let another run at this await. It should if it
    /// has lost its processor.
    #[inline(always)]
    pub(crate) fn should_yield(&mut self, thread: ThreadId) -> bool {
        let Some(p) = self.processor_of(thread) else {
            self.force_yield(thread);
            return true;
        };
        self.update_time_if_due(p);
        self.checkpoint(thread, p)
    }

    /// Unlocks and wakes `waker`, for a future that is about to return `Pending` to yield.
    #[inline(always)]
    pub(crate) fn wake_self(mut self, waker: &Waker) {
        match self.shared.thread_of(waker) {
            Some(thread) => self.wake(thread),
            None => {
                self.shared.current_thread().inspect(|&thread| self.doubt_yield(thread));
                drop(self);
                waker.wake_by_ref();
            }
        }
    }

    /// Unlocks. If it returns true, the calling future must return `Pending` to yield.
    #[must_use]
    pub(crate) fn yield_if_outranked(mut self, waker: &Waker) -> bool {
        let must = self.shared.current_thread().is_some_and(|thread| self.should_yield(thread));
        if must {
            self.wake_self(waker);
        }
        must
    }
}

impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        self.guard.take().into_iter().for_each(|guard| self.shared.release_unless_broken(guard));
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
