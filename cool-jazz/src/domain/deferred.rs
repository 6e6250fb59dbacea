//! Running what the scheduler has deferred, once the lock is released.

use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::{Shared, current};
use crate::critical;
use crate::error::contain;
use crate::platform::kernel_thread::CALLER;
use crate::report::report;
use crate::scheduler::{Deferred, DeferredList, Job, describe_full_mailbox};

/// How many pieces of bulk work a processor does between two steps, where nothing can preempt it.
const MAX_PIECES_BETWEEN_STEPS: usize = 4;
/// Twice what it takes to raise the longest chain that urgency is lent through, with a lock at each wait.
const MAX_PIECES_OF_RAISING: usize = 128;

/// Grows when a thread is terminated or suspended in the middle of a step, or a runtime stops. Every
/// running thread then finds out at its next await whether it is to stop.
pub(crate) static STOPS: AtomicU32 = AtomicU32::new(0);

thread_local! {
    /// The caller is a waker, a hook or a destructor on a deferred list.
    static IS_NESTED: Cell<bool> = const { Cell::new(false) };
}

impl Shared {
    /// Runs what the scheduler has deferred. A panic in one destructor or waker spares the rest.
    pub(crate) fn run_deferred(&self, deferred: &mut DeferredList) {
        let mut jobs = VecDeque::new();
        self.run_all_but_jobs(deferred, &mut jobs);
        for piece in 0.. {
            if piece == MAX_PIECES_BETWEEN_STEPS && self.is_between_steps() {
                self.leave_to_backlog_thread(&mut jobs);
            }
            let Some(job) = jobs.pop_front() else { return };
            self.run_piece(job, deferred, &mut jobs);
        }
    }

    /// Runs the jobs in `deferred` that raise urgencies ahead of the rest, which may be user code.
    #[cold]
    pub(super) fn finish_raising(&self, deferred: &mut DeferredList) {
        let mut spare = DeferredList::new();
        for _ in 0..MAX_PIECES_OF_RAISING {
            let found = deferred.iter().rposition(|item| item.raises_to().is_some());
            let Some(Deferred::Resume(job)) = found.map(|at| deferred.remove(at)) else { return };
            self.locking(|scheduler| {
                scheduler.run_job(job);
                scheduler.swap_deferred(&mut spare);
            });
            deferred.extend(spare.drain(..));
        }
    }

    fn run_piece(&self, job: Job, spare: &mut DeferredList, jobs: &mut VecDeque<Job>) {
        self.locking(|scheduler| {
            scheduler.run_job(job);
            scheduler.swap_deferred(spare);
        });
        self.run_all_but_jobs(spare, jobs);
    }

    fn run_all_but_jobs(&self, deferred: &mut DeferredList, jobs: &mut VecDeque<Job>) {
        for item in deferred.drain(..) {
            contain(|| {
                current::scoped(&IS_NESTED, true, || match item {
                    Deferred::Wake(waker) => waker.wake(),
                    Deferred::DropWaker(waker) => drop(waker),
                    Deferred::DropName(name) => drop(name),
                    Deferred::DropConstraint(constraint) => drop(constraint),
                    Deferred::Drop(value) => drop(value),
                    Deferred::DropBody(mut body, exit_state) => {
                        body.as_mut().abandon(exit_state.as_ref())
                    }
                    Deferred::Undelivered(hook, mut message, why) => hook(&mut *message, why),
                    Deferred::NotifyExit(exit_state) => self.notify_exit(exit_state),
                    Deferred::Report(fault) => report(fault),
                    Deferred::ReportQueue(name, fault) => report(fault.describe(name.as_deref())),
                    Deferred::ReportFull(name) => report(describe_full_mailbox(name.as_deref())),
                    Deferred::ReportCycle(cycle) => report(cycle.to_string()),
                    Deferred::Suspension(lock, waiter) => lock.on_suspension_change(waiter),
                    Deferred::Stop => _ = STOPS.fetch_add(1, Relaxed),
                    Deferred::WakeCollector => self.tracer.wake_collector(),
                    Deferred::Resume(job) => jobs.push_back(job),
                })
            });
        }
    }

    /// Whether this is a processor's own loop, for whose jobs no caller waits.
    fn is_between_steps(&self) -> bool {
        let is_processor = self.real_driver().and_then(current::processor).is_some();
        is_processor && critical::is_inside() && current::thread().is_none() && !IS_NESTED.get()
    }

    /// Has an ordinary kernel thread finish `jobs`, as Linux leaves to `ksoftirqd` what is too much for
    /// an interrupt. They stay with the caller if there is none to be had.
    #[cold]
    fn leave_to_backlog_thread(&self, jobs: &mut VecDeque<Job>) {
        let (Some(driver), Some(shared)) = (self.real_driver(), self.own.upgrade()) else { return };
        let mut registry = driver.spawner.registry();
        if registry.backlog.is_none() && !jobs.is_empty() && !driver.is_stopping() {
            let started = registry.spawn(&shared, "jazz-backlog".into(), None, |shared| {
                shared.tracer.in_scope(|| current::enter(&shared, || shared.run_backlog()));
            });
            registry.helpers += usize::from(started.is_ok());
            registry.backlog = started.ok().map(|()| VecDeque::new());
        }
        registry.backlog.iter_mut().for_each(|backlog| backlog.append(jobs));
    }

    /// Gives each job a piece in turn, and ends when there are none.
    fn run_backlog(&self) {
        let Some(driver) = self.real_driver() else { return };
        // It has been started by a processor, which may be pinned.
        driver.allowed_cpus().inspect(|cpus| drop(cpus.set_affinity(CALLER)));
        let (mut jobs, mut spare) = (VecDeque::new(), DeferredList::new());
        loop {
            let mut next = None;
            driver.spawner.update(|registry| {
                registry.backlog.iter_mut().for_each(|backlog| jobs.append(backlog));
                next = jobs.pop_front();
                if next.is_none() {
                    (registry.backlog, registry.helpers) = (None, registry.helpers - 1);
                    registry.note_ending();
                }
            });
            let Some(job) = next else { return };
            self.run_piece(job, &mut spare, &mut jobs);
        }
    }
}
