//! A spare that watches a processor. It sleeps on the owner's CPU, and asks the kernel to run it as
//! soon as it wakes. So it has that CPU when the processor is due, with no help from the owner.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use sched_policies::Time;

use crate::cpu::OwnerActivity;
use crate::domain::{Activation, ActivationContext, Locked, SharedState};
use crate::platform::{self, kernel_thread, procfs};

/// How soon to try again when the owner was between steps, and when it had turned preemption off.
const RETRY: Duration = Duration::from_micros(100);
const SLOW_RETRY: Duration = Duration::from_millis(1);

const NOT_WORTH_SLEEPING: Duration = Duration::from_micros(20);
/// A check is put off if the processor is due this soon.
const CLEARANCE: Duration = Duration::from_micros(150);

/// A victim that has slept for less is taken for preempted, which is quicker to find out.
const LONG_SLEEP: Duration = Duration::from_micros(200);

/// What a check itself takes from an owner that computes.
const CHECK_COST: Duration = Duration::from_micros(40);

/// Does what is due on `p`. If it has taken that, it gives the lock. Otherwise its timer is set.
pub(super) fn serve(me: &ActivationContext, p: usize) -> Option<Locked<'_>> {
    let (driver, activation) = (me.real_driver(), &*me.activation);
    let processor = driver.table.processor(p);
    let armed = activation.armed.get();
    if armed != Time::NEVER && armed == processor.wakes_at() && armed - platform::now() > CLEARANCE
    {
        return None;
    }
    // Whoever publishes a time from now on sets the timer, and this sees any that came before.
    activation.armed.clear();
    let mut retry_at = None;
    while (Duration::from_nanos(1)..NOT_WORTH_SLEEPING)
        .contains(&(processor.due() - platform::now()))
    {
        std::hint::spin_loop();
    }
    if processor.due() <= platform::now() {
        activation.note_awake();
        let owner = driver.activation(processor.owner());
        let is_asleep = look_at(me, p, owner, |elapsed| LONG_SLEEP.max(elapsed / 4));
        if let Some(locked) = take_over(me, p, owner, is_asleep) {
            return Some(locked);
        }
        activation.armed.clear();
        retry_at = Some(platform::now() + if owner.is_preemptible() { RETRY } else { SLOW_RETRY });
        driver.prepare_standby(activation, p);
    }
    let (due, check_at) = (processor.due(), processor.check_at());
    // The kernel is slow to run a kernel thread again that has just had its share.
    let is_in_the_way = retry_at.is_none() && due - platform::now() < CLEARANCE;
    let may_wait = is_in_the_way && due - check_at < 2 * CLEARANCE;
    if may_wait {
        activation.arm(due);
        return None;
    }
    if check_at <= platform::now() {
        check(me, p);
    }
    let due = processor.due();
    let due = retry_at.filter(|_| due <= platform::now()).unwrap_or(due);
    activation.arm(due.min(processor.check_at()));
    None
}

fn take_over<'a>(
    me: &'a ActivationContext,
    p: usize,
    owner: &Activation,
    is_asleep: bool,
) -> Option<Locked<'a>> {
    let (driver, activation) = (me.real_driver(), &*me.activation);
    // All this fits into the advance.
    me.settle();
    activation.note_awake();
    if driver.kernel_priority().is_some() {
        activation.set_boost(false, driver.kernel_priority());
    }
    activation.after_own_sleep();
    driver.table.processor(p).advance.wait_out(platform::now);
    let mut locked = me.shared.lock();
    locked.update_time();
    locked.fire_timers();
    let SharedState { scheduler, cpus, .. } = locked.state();
    let has_taken = !scheduler.is_shut_down()
        && cpus.owners().0.take_over(scheduler, (p, activation.id), (owner.id, is_asleep));
    has_taken.then_some(locked)
}

/// Looks whether the owner has blocked, and ends the loans on its CPU.
fn check(me: &ActivationContext, p: usize) {
    let driver = me.real_driver();
    let owner = driver.activation(driver.table.processor(p).owner());
    let activity = match look_at(me, p, owner, |_| CHECK_COST) {
        false => OwnerActivity::Runnable,
        true if procfs::waits_for_futex(owner.tid()) == Some(false) => OwnerActivity::Asleep,
        true => OwnerActivity::WaitsForLock,
    };
    let mut locked = me.shared.lock();
    locked.update_time();
    let SharedState { scheduler, cpus, .. } = locked.state();
    let (owners, idle) = cpus.owners();
    if activity == OwnerActivity::WaitsForLock && owners.owner(p) == Some(owner.id) {
        scheduler.record_futex(p, scheduler.steps(p));
    }
    owners.end_check(scheduler, idle, (p, owner.id), activity);
}

/// Tells whether `owner` waits in the kernel, and follows or recalls it if it is on another CPU. Asking
/// `/proc` takes ten microseconds, so that is spared while the owner has missed only so much CPU time.
fn look_at(
    me: &ActivationContext,
    p: usize,
    owner: &Activation,
    tolerance: fn(Duration) -> Duration,
) -> bool {
    let Some(sample) = owner.sample() else { return false };
    if !sample.is_running && sample.off_cpu <= tolerance(sample.elapsed) {
        return false;
    }
    let Some(found) = procfs::whereabouts(owner.tid()) else {
        return sample.elapsed.saturating_sub(sample.off_cpu) < Duration::from_micros(1);
    };
    if !found.is_asleep && kernel_thread::current_cpu() != Some(found.cpu) {
        let driver = me.real_driver();
        if driver.is_taken(found.cpu, p) && driver.has_cpu_to_itself(p) {
            driver.recall(owner);
        } else {
            driver.table.processor(p).cpu.store(found.cpu, Relaxed);
            driver.place(&me.activation, p);
        }
    }
    found.is_asleep
}
