//! While there is a recording and any work, the watchdog notes what only the kernel knows: who else has used the CPUs, and
//! whether a step that makes no progress waits for a lock.

use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use sched_policies::Time;

use crate::cpu::MAX_PROCESSORS;
use crate::domain::{RealDriver, Shared};
use crate::platform::kernel_thread::{self, Tid};
use crate::platform::{self, procfs, usage};
use crate::records::format::Machine;
use crate::scheduler::ActivationId;

const PERIOD: Duration = Duration::from_millis(8);
/// The kernel tells idle time in steps of 10 ms.
const MACHINE_PERIOD: Duration = Duration::from_millis(50);

pub(super) struct Sampler {
    next_round: Time,
    last_sample: Time,
    has_worked: bool,
    steps: [u64; MAX_PROCESSORS],
    /// Of each activation, and of all that there have been.
    cpu_times: HashMap<Tid, Duration>,
    runtime: Duration,
}

impl Sampler {
    pub(super) fn new() -> Sampler {
        let (has_worked, cpu_times, runtime) = Default::default();
        let (next_round, last_sample, steps) = (Time::ZERO, Time::ZERO, [0; MAX_PROCESSORS]);
        Sampler { next_round, last_sample, has_worked, steps, cpu_times, runtime }
    }

    /// Does what is due, and tells when to come again.
    pub(super) fn round(&mut self, shared: &Shared, driver: &RealDriver) -> Time {
        let now = platform::now();
        if driver.is_sampler_idle.load(SeqCst) {
            return Time::NEVER;
        } else if now < self.next_round {
            return self.next_round;
        }
        let (mut locked, mut stuck) = (shared.lock(), [None; MAX_PROCESSORS]);
        for (p, last) in self.steps.iter_mut().enumerate().take(locked.known_processors()) {
            let has_stepped = std::mem::replace(last, locked.steps(p)) != *last;
            self.has_worked |= has_stepped || locked.running(p).is_some();
            if !has_stepped && locked.stepping(p).is_some() {
                stuck[p] = locked.state().cpus.owners().0.owner(p);
            }
        }
        let (is_recording, is_due) =
            (locked.is_recording(), now >= self.last_sample + MACHINE_PERIOD);
        // Under the lock, so that any step that begins later sees it.
        let is_idle = is_due && !(std::mem::take(&mut self.has_worked) && locked.is_observed());
        driver.is_sampler_idle.store(is_idle, SeqCst);
        drop(locked);
        for (p, owner) in stuck.into_iter().enumerate().filter(|_| is_recording) {
            if owner.is_some_and(|it| {
                procfs::waits_for_futex(driver.activation(it).tid()) == Some(true)
            }) {
                shared.lock().record_futex(p, self.steps[p]);
            }
        }
        if is_due {
            self.last_sample = now;
            if let Some(sample) = is_recording.then(|| self.sample(driver)).flatten() {
                shared.lock().record_machine(sample);
            }
        }
        self.next_round = now + if is_recording { PERIOD } else { MACHINE_PERIOD };
        if is_idle { Time::NEVER } else { self.next_round }
    }

    fn sample(&mut self, driver: &RealDriver) -> Option<Machine> {
        let allowed = driver.allowed_cpus()?;
        let (cpus, idle) = procfs::idle_time(|cpu| allowed.contains(cpu))?;
        let ids = Vec::from_iter(driver.spawner.registry().in_use.iter().copied());
        let tids = ids.into_iter().map(|index| driver.activation(ActivationId::new(index)).tid());
        let present = tids
            .filter(|&tid| tid > 0)
            .filter_map(|tid| Some((tid, kernel_thread::cpu_time(tid)?)));
        let before = std::mem::replace(&mut self.cpu_times, present.collect());
        for (tid, used) in &self.cpu_times {
            self.runtime += used.saturating_sub(before.get(tid).copied().unwrap_or_default());
        }
        Some(Machine { cpus, idle, process: usage::process_cpu_time(), runtime: self.runtime })
    }
}
