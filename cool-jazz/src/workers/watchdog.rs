//! A kernel thread for what no activation can do for itself. It makes spares, takes the processor
//! from an owner that is asleep or does not answer its signal, and tells the scheduler when such a
//! one is back. It also runs the relay. It sleeps for as long as no work waits for a processor.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use sched_policies::Time;

use super::spawner;
use crate::cpu::{ActivationState, MAX_PROCESSORS};
use crate::domain::{Locked, RealDriver, Shared, SharedState};
use crate::platform;
use crate::platform::kernel_thread::{self, Tid};
use crate::report::report;
use crate::scheduler::ActivationId;

/// Each check costs tens of microseconds of CPU. Urgent work does not wait for it: its own signal
/// finds a blocked owner.
const PERIOD: Duration = Duration::from_millis(4);
/// A processor that has taken this many steps since the last check is not worth asking about.
const PROGRESS_STEPS: u64 = 64;

struct Watchdog<'a> {
    shared: &'a Arc<Shared>,
    driver: &'a RealDriver,
    next_check: Time,
    steps: [u64; MAX_PROCESSORS],
    /// Since when each processor has been due in the step counted in `steps`.
    overdue_since: [Time; MAX_PROCESSORS],
    /// The last reading of the CPU clock of each processor's owner.
    samples: [Option<CpuSample>; MAX_PROCESSORS],
    has_reported_cap: bool,
}

#[derive(Clone, Copy)]
struct StuckOwner {
    owner: ActivationId,
    steps: u64,
    is_overdue: bool,
}

#[derive(Clone, Copy)]
struct CpuSample {
    tid: Tid,
    steps: u64,
    computed: Duration,
    at: Time,
}

pub(super) fn run(shared: &Arc<Shared>, driver: &RealDriver) {
    let (steps, overdue_since) = ([0; MAX_PROCESSORS], [Time::NEVER; MAX_PROCESSORS]);
    let mut watchdog = Watchdog {
        shared,
        driver,
        next_check: Time::ZERO,
        steps,
        overdue_since,
        samples: [None; MAX_PROCESSORS],
        has_reported_cap: false,
    };
    while !driver.is_stopping() {
        driver.relay.run();
        let until = watchdog.round();
        driver.watchdog_parker.park_until(until);
    }
}

impl Watchdog<'_> {
    /// Does its work once, and tells when that is next due.
    fn round(&mut self) -> Time {
        let driver = self.driver;
        let mut locked = self.shared.lock();
        locked.update_time();
        let SharedState { scheduler, cpus, .. } = locked.state();
        let has_returned = |id| {
            matches!(
                driver.activation(id).state(),
                ActivationState::Parked | ActivationState::OnLoan
            )
        };
        scheduler.unblock_where(has_returned);
        let (now, processors) = (scheduler.now(), scheduler.processors());
        let (owners, idle) = cpus.owners();
        let is_time = now >= self.next_check;
        if is_time {
            self.next_check = now + PERIOD;
            if owners.has_unowned() {
                scheduler.fire_timers();
            }
            // Not in every round, because failing to find a spare causes another.
            owners.reassign_unowned(scheduler, idle);
        }
        let is_saturated = cpus.is_saturated(scheduler);
        let (owners, _) = cpus.owners();
        let waits_from = if is_saturated { scheduler.work_waits_from() } else { Time::NEVER };
        let has_work_waited = owners.has_work_waited || waits_from <= now || owners.has_unowned();
        owners.has_work_waited &= !is_time;
        owners.watchdog_sleeps_until = if has_work_waited { Time::ZERO } else { waits_from };
        let until = if has_work_waited { self.next_check } else { waits_from + PERIOD };
        let mut stuck_owners = [None; MAX_PROCESSORS];
        if is_time && waits_from <= now {
            (0..locked.known_processors())
                .for_each(|p| stuck_owners[p] = self.find_stuck(&mut locked, p));
        }
        drop(locked);
        for (p, stuck) in stuck_owners.into_iter().enumerate() {
            stuck.into_iter().for_each(|stuck| self.retake(p, stuck));
        }
        self.report_cap();
        match spawner::make_spares(self.shared, driver, processors) {
            Ok(()) => until,
            Err(_) => until.min(now + 4 * PERIOD),
        }
    }

    fn find_stuck(&mut self, locked: &mut Locked<'_>, p: usize) -> Option<StuckOwner> {
        let (now, steps) = (locked.now(), locked.steps(p));
        let taken = steps - std::mem::replace(&mut self.steps[p], steps);
        let is_due = self.driver.table.processor(p).due() <= now;
        let since = if taken == 0 { self.overdue_since[p] } else { Time::NEVER };
        self.overdue_since[p] = if is_due { since.min(now) } else { Time::NEVER };
        locked.stepping(p).filter(|_| taken < PROGRESS_STEPS)?;
        let owner = locked.state().cpus.owners().0.owner(p)?;
        // Without a spare it has answered, and could do nothing.
        let could_respond =
            self.driver.activation(owner).is_interruptible() && self.driver.table.spare_count() > 0;
        Some(StuckOwner { owner, steps, is_overdue: self.overdue_since[p] < now && could_respond })
    }

    /// Takes `p` from an owner that waits in the kernel, is stuck in a long call, or gets no CPU.
    fn retake(&mut self, p: usize, stuck: StuckOwner) {
        let owner = self.driver.activation(stuck.owner);
        if !stuck.is_overdue && !self.is_asleep(p, owner.tid(), stuck.steps) {
            return;
        }
        let mut locked = self.shared.lock();
        let Some(thread) = locked.stepping(p).filter(|_| locked.steps(p) == stuck.steps) else {
            return;
        };
        if !owner.change(ActivationState::Owns(p), ActivationState::InSyscall) {
            return;
        }
        self.driver.table.counts.undeclared_blocks.fetch_add(1, Relaxed);
        // Under the lock, so that it cannot come after the step has ended and cancelled it.
        owner.signal_on_return();
        locked.update_time();
        let SharedState { scheduler, cpus, .. } = locked.state();
        scheduler.block(thread, stuck.owner, false);
        let (owners, idle) = cpus.owners();
        owners.reassign(scheduler, idle, p, false);
    }

    /// Asking `/proc` takes an owner's CPU for tens of microseconds, so one that has computed for
    /// nearly all the time since the last check is spared that.
    ///
    /// Without `/proc`, or a descriptor to open it with, one that has hardly computed in one and the
    /// same step counts as asleep, though it may only be short of a CPU.
    fn is_asleep(&mut self, p: usize, tid: Tid, steps: u64) -> bool {
        let Some(computed) = kernel_thread::cpu_time(tid) else { return false };
        let new = CpuSample { tid, steps, computed, at: platform::now() };
        let (mut has_computed, mut has_slept) = (false, false);
        if let Some(old) = self.samples[p].replace(new).filter(|old| old.tid == tid) {
            let (computed, elapsed) = (new.computed.saturating_sub(old.computed), new.at - old.at);
            has_computed = computed + PERIOD / 10 >= elapsed;
            has_slept = old.steps == steps && computed < elapsed / 4;
        }
        !has_computed && kernel_thread::is_asleep(tid).unwrap_or(has_slept)
    }

    fn report_cap(&mut self) {
        let max = self.driver.settings.max_activations;
        let is_at_cap = self.driver.table.activation_count.load(Relaxed) >= max
            && self.driver.table.spare_count() == 0;
        if is_at_cap
            && self.driver.table.counts.shortages.load(Relaxed) > 0
            && !std::mem::replace(&mut self.has_reported_cap, true)
        {
            report(format!(
                "all {max} activations are in use, so handlers keep their processors until they \
                 await; see `Builder::max_activations`"
            ));
        }
    }
}
