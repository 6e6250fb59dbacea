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

use super::Me;
use super::activation::Standing;
use crate::critical;
use crate::domain::current;
use crate::platform::signal::Clock;
use crate::platform::{self, kernel_thread};

/// How often a parked handler gets a loan, while few are parked.
const LOAN_PERIOD: Duration = Duration::from_millis(10);
/// Beyond this many parked handlers the period grows, so that loans take at most 4% of a CPU.
const FEW_PARKED: usize = 4;
/// The average. A fixed length can end inside the same lock again and again.
const LOAN_NANOS: u64 = 100_000;
/// When a parked handler first looks whether its successor is asleep, perhaps on one of its locks.
const FIRST_LOOK: Duration = Duration::from_micros(400);
/// How soon to try again when there was no spare.
const RETRY: Duration = Duration::from_millis(1);

/// `is_waiting` tells whether the signal broke into a blocking system call.
pub(super) fn on_signal(clock: Clock, is_waiting: bool) {
    current::with_activation(|me| {
        let Some(me) = me else { return };
        if me.activation.forget_timer() && clock == Clock::Cpu {
            // That timer is not spent, and with no wish a declared call would not clear it.
            me.activation.set_timer();
        }
        if !critical::defer() {
            answer(me, is_waiting);
        }
    });
}

/// Answers a signal that was put off.
pub(super) fn answer_late() {
    current::with_activation(|me| {
        me.inspect(|me| platform::keeping_errno(|| answer(me, false))).is_some()
    });
}

/// Returns once the step may go on: with a processor, on a loan, or back into its blocking call.
pub(super) fn answer(me: &Me, is_waiting: bool) {
    await_leave_to_run(me, is_waiting);
    // A processor may have come back, with a CPU chosen for it, before this ever parked.
    match me.activation.standing() {
        Standing::Holds(p) => me.take_place(p),
        _ => me.restore_cpus(),
    }
}

fn await_leave_to_run(me: &Me, mut is_waiting: bool) {
    let (crew, activation) = (me.crew(), &*me.activation);
    let mut lost = None;
    loop {
        let now = platform::now();
        match activation.standing() {
            Standing::Promised(_) => {
                park(me, lost);
                is_waiting = false;
            }
            _ if crew.is_stopping() => return,
            Standing::Holds(p) if crew.lane(p).due() > now => {
                return activation.arm(crew.lane(p).due());
            }
            Standing::Holds(p) if give_up(me, p, is_waiting) => lost = Some(p),
            Standing::Holds(_) => return activation.arm(now + RETRY),
            // Parking inside a blocking call would only lengthen it.
            Standing::Adrift | Standing::OnLoan if is_waiting => {
                return activation.signal_on_return();
            }
            Standing::Adrift => {
                if activation.change(Standing::Adrift, Standing::Parked) {
                    crew.watchdog_parker.unpark();
                }
            }
            Standing::OnLoan => match Time::from_nanos(activation.loan_end.load(Relaxed)) {
                end if end > now => return activation.arm(end),
                _ => drop(activation.change(Standing::OnLoan, Standing::Parked)),
            },
            Standing::Parked => {
                park(me, lost);
                is_waiting = false;
            }
            Standing::Spare | Standing::Blocking => return,
        }
    }
}

/// Passes `p` to a spare. False if there is none.
fn give_up(me: &Me, p: usize, is_waiting: bool) -> bool {
    let crew = me.crew();
    let Some(spare) = crew.take_spare() else { return false };
    let next = if is_waiting { Standing::Adrift } else { Standing::Parked };
    if me.activation.change(Standing::Holds(p), next) {
        spare.draw_here();
        crew.lane(p).lead.note_preemption();
        crew.lane(p).holder.store(spare.tid(), Relaxed);
        spare.set(Standing::Holds(p));
        spare.parker.unpark();
    } else {
        // The watchdog has just taken the processor.
        crew.add_spare(spare);
    }
    true
}

/// Sleeps until it is given a processor or takes a loan. `lost` is the processor that it gave up.
fn park(me: &Me, lost: Option<usize>) {
    let (crew, activation) = (me.crew(), &*me.activation);
    let busy = crew.workers.load(Relaxed).saturating_sub(crew.spare_count());
    let start = platform::now();
    let loan_at = start + LOAN_PERIOD * busy.div_ceil(FEW_PARKED).max(1) as u32;
    let mut look_after = if lost.is_some() { FIRST_LOOK } else { Duration::MAX };
    let mut promise_end = None;
    loop {
        match activation.standing() {
            // The giver may be waiting for a lock that this handler holds.
            Standing::Promised(p) => {
                let until = *promise_end.get_or_insert_with(|| platform::now() + LOAN_PERIOD);
                if !activation.parker.park_until(until) && platform::now() >= until {
                    let _ = activation.change(Standing::Promised(p), Standing::Holds(p));
                }
            }
            Standing::Parked => {
                let now = platform::now();
                let mut is_needed = now >= loan_at || crew.is_stopping();
                if now >= start + look_after {
                    look_after = look_after.saturating_mul(5);
                    let successor = lost.map(|p| crew.lane(p).holder.load(Relaxed));
                    is_needed |= successor.and_then(kernel_thread::is_asleep) == Some(true);
                }
                if !is_needed {
                    activation.parker.park_until(loan_at.min(start + look_after));
                } else if activation.change(Standing::Parked, Standing::OnLoan) {
                    let noise = now.as_nanos().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
                    let end = platform::now().as_nanos() + LOAN_NANOS / 2 + noise % LOAN_NANOS;
                    return activation.loan_end.store(end, Relaxed);
                }
            }
            _ => return,
        }
    }
}
