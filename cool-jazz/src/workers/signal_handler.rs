//! The signal handler: it passes the processor to a spare, and parks.
//!
//! Everything here is async-signal-safe: atomics, and system calls that take no lock in this
//! process. Nothing allocates, formats into the heap or takes the scheduler's lock; the spare
//! tells the scheduler what has happened.
//!
//! A parked handler may hold any lock, the allocator's included, and whoever waits for it may be
//! the scheduler, or may spin. So it takes short *loans* of CPU on its own timeout, with no help
//! from anybody. That alone rules out any deadlock that plain kernel threads would not have.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use sched_policies::Time;

use crate::cpu::ActivationState;
use crate::critical;
use crate::domain::{ActivationContext, current};
use crate::platform::signal::Clock;
use crate::platform::{self, kernel_thread};

/// How often a parked handler gets a loan, while few are parked.
const LOAN_PERIOD: Duration = Duration::from_millis(10);
/// Beyond this many parked handlers the period grows, so that loans take at most 4% of a CPU.
const FEW_PARKED: usize = 4;
/// The average. A fixed length can end inside the same lock again and again.
const LOAN_NANOS: u64 = 100_000;
/// When a parked handler first checks whether its successor is asleep, perhaps on one of its locks.
const FIRST_CHECK: Duration = Duration::from_micros(400);
/// How soon to try again when there was no spare.
const RETRY: Duration = Duration::from_millis(1);

/// `is_in_syscall` tells whether the signal interrupted a blocking system call.
pub(super) fn on_signal(clock: Clock, is_in_syscall: bool) {
    current::with_activation(|me| {
        let Some(me) = me else { return };
        if me.activation.clear_timer() && clock == Clock::Cpu {
            // That timer is not spent, and with no armed deadline a declared call would not clear it.
            me.activation.set_timer();
        }
        if !critical::defer() {
            handle_preemption(me, is_in_syscall);
        }
    });
}

/// Handles a signal that was deferred.
pub(super) fn on_deferred_signal() {
    current::with_activation(|me| {
        me.inspect(|me| platform::keeping_errno(|| handle_preemption(me, false))).is_some()
    });
}

/// Returns once the step may go on: with a processor, on a loan, or back into its blocking call.
pub(super) fn handle_preemption(me: &ActivationContext, is_in_syscall: bool) {
    wait_until_runnable(me, is_in_syscall);
    // A processor may have come back, with a CPU chosen for it, before this ever parked.
    match me.activation.state() {
        ActivationState::Owns(p) => me.set_affinity_for(p),
        _ => me.restore_cpus(),
    }
}

fn wait_until_runnable(me: &ActivationContext, mut is_in_syscall: bool) {
    let (driver, activation) = (me.real_driver(), &*me.activation);
    let mut lost = None;
    loop {
        let now = platform::now();
        match activation.state() {
            ActivationState::Promised(_) => {
                park(me, lost);
                is_in_syscall = false;
            }
            _ if driver.is_stopping() => return,
            ActivationState::Owns(p) if driver.table.processor(p).due() > now => {
                return activation.arm(driver.table.processor(p).due());
            }
            ActivationState::Owns(p) if pass_to_spare(me, p, is_in_syscall) => lost = Some(p),
            ActivationState::Owns(_) => return activation.arm(now + RETRY),
            // Parking inside a blocking call would only lengthen it.
            ActivationState::InSyscall | ActivationState::OnLoan if is_in_syscall => {
                return activation.signal_on_return();
            }
            ActivationState::InSyscall => {
                if activation.change(ActivationState::InSyscall, ActivationState::Parked) {
                    driver.watchdog_parker.unpark();
                }
            }
            ActivationState::OnLoan => match Time::from_nanos(activation.loan_end.load(Relaxed)) {
                end if end > now => return activation.arm(end),
                _ => drop(activation.change(ActivationState::OnLoan, ActivationState::Parked)),
            },
            ActivationState::Parked => {
                park(me, lost);
                is_in_syscall = false;
            }
            ActivationState::Spare | ActivationState::Blocking => return,
        }
    }
}

/// Passes `p` to a spare. False if there is none.
fn pass_to_spare(me: &ActivationContext, p: usize, is_in_syscall: bool) -> bool {
    let driver = me.real_driver();
    let Some(spare) = driver.take_spare() else { return false };
    let next = if is_in_syscall { ActivationState::InSyscall } else { ActivationState::Parked };
    if me.activation.change(ActivationState::Owns(p), next) {
        spare.migrate_here();
        driver.table.processor(p).advance.note_preemption();
        driver.table.processor(p).owner.store(spare.tid(), Relaxed);
        spare.set(ActivationState::Owns(p));
        spare.parker.unpark();
    } else {
        // The watchdog has just taken the processor.
        driver.table.add_spare(spare);
    }
    true
}

/// Sleeps until it is given a processor or takes a loan. `lost` is the processor that it gave up.
fn park(me: &ActivationContext, lost: Option<usize>) {
    let (driver, activation) = (me.real_driver(), &*me.activation);
    let busy =
        driver.table.activation_count.load(Relaxed).saturating_sub(driver.table.spare_count());
    let start = platform::now();
    let loan_at = start + LOAN_PERIOD * busy.div_ceil(FEW_PARKED).max(1) as u32;
    let mut check_after = if lost.is_some() { FIRST_CHECK } else { Duration::MAX };
    let mut promise_end = None;
    loop {
        match activation.state() {
            // The old owner may be waiting for a lock that this handler holds.
            ActivationState::Promised(p) => {
                let until = *promise_end.get_or_insert_with(|| platform::now() + LOAN_PERIOD);
                if !activation.parker.park_until(until) && platform::now() >= until {
                    let _ =
                        activation.change(ActivationState::Promised(p), ActivationState::Owns(p));
                }
            }
            ActivationState::Parked => {
                let now = platform::now();
                let mut is_needed = now >= loan_at || driver.is_stopping();
                if now >= start + check_after {
                    check_after = check_after.saturating_mul(5);
                    let successor = lost.map(|p| driver.table.processor(p).owner.load(Relaxed));
                    is_needed |= successor.and_then(kernel_thread::is_asleep) == Some(true);
                }
                if !is_needed {
                    activation.parker.park_until(loan_at.min(start + check_after));
                } else if activation.change(ActivationState::Parked, ActivationState::OnLoan) {
                    let noise = now.as_nanos().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
                    let end = platform::now().as_nanos() + LOAN_NANOS / 2 + noise % LOAN_NANOS;
                    return activation.loan_end.store(end, Relaxed);
                }
            }
            _ => return,
        }
    }
}
