//! Asks the kernel what it did to a step, which the scheduler cannot see: whether its kernel thread
//! waited for a CPU, or slept in a call that nobody noticed.
//!
//! Only long steps are worth that. Short ones share a reading, which can only hide a stall of up to
//! [`LONG_STEP`], and never invents one.

use std::cell::{Cell, RefCell};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use sched_policies::{ThreadId, Time};

use crate::domain::{Locked, Shared};
use crate::platform::usage;
use crate::scheduler::{Decision, Stall};

const LONG_STEP: Duration = Duration::from_micros(100);
/// Less than this off the CPU is not worth an event.
const MIN_STALL: Duration = Duration::from_micros(20);
thread_local! {
    /// The time of the meter's last reading, where it is quicker to get at.
    static LAST_READ: Cell<Time> = const { Cell::new(Time::ZERO) };
    static METER: RefCell<UsageMeter> = const { RefCell::new(UsageMeter { last: None, schedstat: usage::Schedstat::new() }) };
}

struct UsageMeter {
    last: Option<UsageSample>,
    schedstat: usage::Schedstat,
}

/// The totals of one kernel thread.
#[derive(Clone, Copy)]
struct UsageSample {
    at: Time,
    cpu_time: Duration,
    sleeps: u64,
    /// Time spent runnable without a CPU, if the kernel tells.
    run_delay: Option<Duration>,
}

#[inline(always)]
pub(crate) fn is_long(since: Time, now: Time) -> bool {
    now.as_nanos().saturating_sub(since.as_nanos()) >= LONG_STEP.as_nanos() as u64
}

/// Comes before a step of `thread` that began at `since`, with the scheduler unlocked.
#[inline(always)]
pub(crate) fn before_step(shared: &Shared, thread: ThreadId, since: Time) {
    if is_long(LAST_READ.get(), since) {
        look_for_delay(shared, thread, since);
    }
}

#[inline(never)]
fn look_for_delay(shared: &Shared, thread: ThreadId, since: Time) {
    if let Some(driver) = shared.real_driver().filter(|it| it.is_sampler_idle.swap(false, SeqCst)) {
        driver.watchdog_parker.unpark();
    }
    let (last, present) = METER.with_borrow_mut(|meter| meter.read(since));
    let lost = last.and_then(|last| present.run_delay?.checked_sub(last.run_delay?));
    if let Some(lost) = lost.filter(|&lost| lost >= MIN_STALL) {
        let delay = Stall { since, lost, ..Stall::default() };
        shared.lock().observe_kernel(thread, Decision::Delay, delay);
    }
}

/// The scheduler has yet to be told that the step has ended.
#[inline(never)]
pub(crate) fn after_long_step(shared: &Shared, locked: Locked, thread: ThreadId, since: Time) {
    let (ran, now) = (locked.time_in_step(thread), locked.now());
    drop(locked);
    let (last, present) = METER.with_borrow_mut(|meter| meter.read(now));
    if let Some(stall) = last.and_then(|last| stall(since, ran, last, present)) {
        shared.lock().observe_kernel(thread, Decision::Stall, stall);
    }
}

/// How much of `ran` was lost, and how much was slept.
fn stall(since: Time, ran: Duration, before: UsageSample, after: UsageSample) -> Option<Stall> {
    let off_cpu = ran.saturating_sub(after.cpu_time.saturating_sub(before.cpu_time));
    let delays = after.run_delay.zip(before.run_delay);
    let delay = delays.map_or(Duration::ZERO, |(after, before)| after.saturating_sub(before));
    // Without a sleep, this includes what a hypervisor took, of which the delay knows nothing.
    let lost = if after.sleeps == before.sleeps { off_cpu } else { delay.min(off_cpu) };
    let (asleep, lost_aside) = (off_cpu - lost, delay.saturating_sub(lost));
    (off_cpu + lost_aside >= MIN_STALL).then_some(Stall { since, ran, lost, asleep, lost_aside })
}

impl UsageMeter {
    /// The last reading, and a new one.
    fn read(&mut self, at: Time) -> (Option<UsageSample>, UsageSample) {
        let cpu_time = usage::cpu_time();
        let present = match self.last {
            // It has kept its CPU, so nothing else can have changed.
            Some(last)
                if at - last.at < cpu_time.saturating_sub(last.cpu_time) + MIN_STALL / 10 =>
            {
                UsageSample { at, cpu_time, ..last }
            }
            _ => UsageSample {
                at,
                cpu_time,
                sleeps: usage::sleeps(),
                run_delay: self.schedstat.run_delay(),
            },
        };
        LAST_READ.set(at);
        (self.last.replace(present), present)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In milliseconds, of a step that had a processor for 10.
    fn split(cpu_time: u64, sleeps: u64, run_delay: Option<u64>) -> Option<[u128; 3]> {
        let reading = |cpu_time, sleeps, run_delay: Option<u64>| UsageSample {
            at: Time::ZERO,
            cpu_time: Duration::from_millis(cpu_time),
            sleeps,
            run_delay: run_delay.map(Duration::from_millis),
        };
        let (before, after) = (reading(0, 0, Some(0)), reading(cpu_time, sleeps, run_delay));
        let stall = stall(Time::ZERO, Duration::from_millis(10), before, after)?;
        Some([stall.lost, stall.asleep, stall.lost_aside].map(|it| it.as_millis()))
    }

    #[test]
    fn time_off_the_cpu_is_lost_unless_the_kernel_thread_slept() {
        assert_eq!(split(10, 0, Some(0)), None);
        assert_eq!(split(12, 1, Some(0)), None, "loans add CPU time");
        assert_eq!(split(4, 0, Some(1)), Some([6, 0, 0]));
        assert_eq!(split(4, 1, Some(1)), Some([1, 5, 0]));
        assert_eq!(split(4, 1, Some(9)), Some([6, 0, 3]));
        assert_eq!(split(4, 1, None), Some([0, 6, 0]));
    }
}
