//! A kernel thread for what no activation can do for itself. It takes the processor from an owner that
//! is asleep, and tells the scheduler when such a one is back. It also runs the relay and the sampler.
//! Otherwise it sleeps for as long as no work waits for a processor.

use std::sync::Arc;
use std::time::Duration;

use sched_policies::Time;

use super::sampler::Sampler;
use crate::cpu::MAX_PROCESSORS;
use crate::domain::{Locked, RealDriver, Shared, SharedState};
use crate::platform::kernel_thread::{self, Tid};
use crate::platform::{self, procfs};
use crate::scheduler::ActivationId;

/// Each check costs tens of microseconds of CPU. Urgent work does not wait for it, since a standby
/// takes the processor from a blocked owner too.
const PERIOD: Duration = Duration::from_millis(4);
/// A processor that has taken this many steps since the last check is not worth asking about.
const PROGRESS_STEPS: u64 = 64;

struct Watchdog<'a> {
    shared: &'a Arc<Shared>,
    driver: &'a RealDriver,
    next_check: Time,
    steps: [u64; MAX_PROCESSORS],
    /// The last reading of the CPU clock of each processor's owner.
    samples: [Option<CpuSample>; MAX_PROCESSORS],
}

#[derive(Clone, Copy)]
struct CpuSample {
    tid: Tid,
    steps: u64,
    computed: Duration,
    at: Time,
}

pub(super) fn run(shared: &Arc<Shared>, driver: &RealDriver) {
    driver.follow_cpus_of_caller();
    let (steps, samples) = ([0; MAX_PROCESSORS], [None; MAX_PROCESSORS]);
    let mut watchdog = Watchdog { shared, driver, next_check: Time::ZERO, steps, samples };
    let (mut cpus, mut sampler) = (driver.settings.allowed_cpus, Sampler::new());
    while !driver.is_stopping() {
        let old = std::mem::replace(&mut cpus, driver.allowed_cpus());
        if let Some((old, new)) = old.zip(cpus).filter(|(old, new)| old != new) {
            driver.replace_cpus(old, new);
        }
        driver.relay.run();
        let until = watchdog.round().min(sampler.round(shared, driver));
        driver.watchdog_parker.park_until(until);
    }
}

impl Watchdog<'_> {
    /// Does its work once, and tells when that is next due.
    fn round(&mut self) -> Time {
        let mut locked = self.shared.lock();
        locked.update_time();
        let SharedState { scheduler, cpus, .. } = locked.state();
        let (now, (owners, idle)) = (scheduler.now(), cpus.owners());
        owners.unblock_returned(scheduler);
        let is_time = now >= self.next_check;
        if is_time {
            self.next_check = now + PERIOD;
            if owners.has_unowned() {
                scheduler.fire_timers();
            }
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
            stuck.into_iter().for_each(|stuck| self.retake_if_asleep(p, stuck));
        }
        until
    }

    fn find_stuck(&mut self, locked: &mut Locked<'_>, p: usize) -> Option<ActivationId> {
        let steps = locked.steps(p);
        let taken = steps - std::mem::replace(&mut self.steps[p], steps);
        locked.stepping(p).filter(|_| taken < PROGRESS_STEPS)?;
        let (owners, _) = locked.state().cpus.owners();
        // A standby first lends the CPU to parked handlers, for whose locks the owner may be waiting.
        owners.owner(p).filter(|_| !owners.is_watched(p))
    }

    fn retake_if_asleep(&mut self, p: usize, owner: ActivationId) {
        if !self.is_asleep(p, self.driver.activation(owner).tid(), self.steps[p]) {
            return;
        }
        let is_futex = procfs::waits_for_futex(self.driver.activation(owner).tid()) == Some(true);
        let mut locked = self.shared.lock();
        locked.update_time();
        if is_futex {
            locked.record_futex(p, self.steps[p]);
        }
        let SharedState { scheduler, cpus, .. } = locked.state();
        let (owners, idle) = cpus.owners();
        if scheduler.steps(p) == self.steps[p] && owners.owner(p) == Some(owner) {
            owners.retake(scheduler, idle, p);
        }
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
        !has_computed && procfs::whereabouts(tid).map_or(has_slept, |found| found.is_asleep)
    }
}
