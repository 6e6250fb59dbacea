//! The scheduler's lock, and what is done on releasing it.

use std::cell::Cell;
use std::collections::VecDeque;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use cool_jazz_collections::count;
use sched_policies::{Profile, ThreadId};

use super::{RealDriver, Shared, SharedState, current};
use crate::cpu::{ActivationState, Caller};
use crate::critical;
use crate::error::{StartError, contain};
use crate::platform::{self, FutexGuard};
use crate::report::report;
use crate::scheduler::{Deferred, DeferredList, Job, Scheduler, ThreadAttrs};

/// Grows when a thread is terminated or suspended in the middle of a step, or a runtime stops. Every
/// running thread then finds out at its next await whether it is to stop.
pub(crate) static STOPS: AtomicU32 = AtomicU32::new(0);

/// Any more, as when many processors are added, are performed under the lock.
const EFFECTS_AFTER_UNLOCK: usize = 6;

thread_local! {
    static SPARE_DEFERRED: Cell<DeferredList> = const { Cell::new(DeferredList::new()) };
}

/// The locked scheduler, during which the holder is not preempted. Dropping it wakes or interrupts
/// the processors that need it, and runs whatever the scheduler has [deferred](Deferred).
pub(crate) struct Locked<'a> {
    shared: &'a Shared,
    /// `None` only while this is being dropped.
    guard: Option<FutexGuard<'a, SharedState>>,
}

impl Shared {
    #[inline(always)]
    pub(crate) fn lock(&self) -> Locked<'_> {
        critical::enter();
        let mut guard = self.state.lock();
        count::begin_hold();
        if guard.owners.fast_mode_owner != current::activation_number() {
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
        let mut locked = self.lock();
        let result = work(&mut locked);
        locked.unlock();
        result
    }

    #[inline(never)]
    fn update_time(&self, scheduler: &mut Scheduler) {
        scheduler.set_time(self.now());
    }

    #[inline(never)]
    fn read_clock_for(&self, scheduler: &mut Scheduler, p: usize) {
        // A simulation fires its timers itself.
        if !self.is_simulated() {
            scheduler.read_clock(p, self.now());
        }
    }

    #[inline(always)]
    fn release(&self, mut guard: FutexGuard<'_, SharedState>) {
        if guard.scheduler.needs_resched() || guard.scheduler.has_deferred() {
            return self.release_and_reschedule(guard);
        }
        self.check(&mut guard);
        drop(guard);
        critical::leave();
    }

    #[inline(never)]
    fn release_and_reschedule(&self, mut guard: FutexGuard<'_, SharedState>) {
        let SharedState { scheduler, owners, .. } = &mut *guard;
        if let Some(driver) = self.real_driver() {
            let (processor, number) = (current_processor(driver), current::activation_number());
            owners.reschedule(scheduler, &Caller { processor, number, clock: platform::now });
        }
        scheduler.clear_resched();
        self.check(&mut guard);
        if !guard.owners.effects.is_empty() || guard.scheduler.has_deferred() {
            return self.release_and_run_deferred(guard);
        }
        drop(guard);
        critical::leave();
    }

    /// In a debug build, asserts that the cached decisions and the plan are what they would be now.
    #[inline(always)]
    fn check(&self, SharedState { scheduler, owners, .. }: &mut SharedState) {
        count::end_hold();
        if cfg!(debug_assertions) && scheduler.can_be_checked() && !std::thread::panicking() {
            scheduler.check_decisions();
            self.real_driver().inspect(|_| owners.check(scheduler, platform::now));
        }
    }

    #[inline(never)]
    fn release_and_run_deferred(&self, mut guard: FutexGuard<'_, SharedState>) {
        let (mut effects, mut deferred) = ([None; EFFECTS_AFTER_UNLOCK], DeferredList::new());
        self.real_driver().inspect(|driver| driver.take_effects(&mut guard.owners, &mut effects));
        if guard.scheduler.has_deferred() {
            deferred = SPARE_DEFERRED.try_with(Cell::take).unwrap_or_default();
            guard.scheduler.swap_deferred(&mut deferred);
        }
        drop(guard);
        self.real_driver()
            .inspect(|driver| effects.iter().flatten().for_each(|&it| driver.perform(it)));
        critical::leave();
        if !deferred.is_empty() {
            self.run_deferred(&mut deferred);
            let _ = SPARE_DEFERRED.try_with(|spare| spare.set(deferred));
        }
    }

    /// Runs what the scheduler has deferred. A panic in one destructor or waker spares the rest.
    pub(crate) fn run_deferred(&self, deferred: &mut DeferredList) {
        let mut jobs = VecDeque::new();
        self.run_all_but_jobs(deferred, &mut jobs);
        while let Some(job) = jobs.pop_front() {
            self.locking(|scheduler| {
                scheduler.run_job(job);
                scheduler.swap_deferred(deferred);
            });
            self.run_all_but_jobs(deferred, &mut jobs);
        }
    }

    fn run_all_but_jobs(&self, deferred: &mut DeferredList, jobs: &mut VecDeque<Job>) {
        for item in deferred.drain(..) {
            contain(|| match item {
                Deferred::Wake(waker) => waker.wake(),
                Deferred::DropWaker(waker) => drop(waker),
                Deferred::DropConstraint(constraint) => drop(constraint),
                Deferred::Drop(value) => drop(value),
                Deferred::DropBody(mut body, exit_state) => {
                    body.as_mut().abandon(exit_state.as_ref())
                }
                Deferred::Undelivered(hook, mut message, why) => hook(&mut *message, why),
                Deferred::NotifyExit(exit_state) => self.notify_exit(exit_state),
                Deferred::Report(fault) => report(fault),
                Deferred::Stop => _ = STOPS.fetch_add(1, Relaxed),
                Deferred::WakeCollector => self.tracer.wake_collector(),
                Deferred::Resume(job) => jobs.push_back(job),
            });
        }
    }
}

/// The processor of `driver` that the calling kernel thread owns.
#[inline]
fn current_processor(driver: &RealDriver) -> Option<usize> {
    current::with_activation(|me| {
        match me.filter(|me| std::ptr::eq(me.real_driver(), driver))?.activation.state() {
            ActivationState::Owns(p) => Some(p),
            _ => None,
        }
    })
}

impl Locked<'_> {
    #[inline(always)]
    pub(crate) fn state(&mut self) -> &mut SharedState {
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
    pub(crate) fn update_time(&mut self) {
        self.shared.update_time(self);
    }

    /// Creates a thread as a child of the one whose step this is, if any.
    #[inline(always)]
    pub(crate) fn create(
        &mut self,
        name: Option<Arc<str>>,
        profile: Profile,
        attrs: ThreadAttrs,
    ) -> Result<ThreadId, StartError> {
        let parent = self.shared.current_thread();
        self.create_child(parent, name, profile, attrs)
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
        let Some(p) = self.processor_of(thread) else { return true };
        self.update_time_if_due(p);
        self.checkpoint(thread, p)
    }

    /// Unlocks and wakes `waker`, for a future that is about to return `Pending` to yield.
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
