//! The signal handler. It wakes a standby, or parks a handler that has lost its processor.
//!
//! Everything here is async-signal-safe: atomics, and system calls that take no lock in this
//! process. Nothing allocates, formats into the heap or takes the scheduler's lock. Nothing uses a
//! thread-local either, which can allocate in a library that `dlopen` has loaded.
//!
//! A parked handler may hold any lock, the allocator's included, and whoever waits for it may be a
//! standby, or may spin. Standbys lend it a CPU. If none does, it takes a loan on its own timeout, with
//! no help from anybody. That alone rules out any deadlock that plain kernel threads would not have.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use sched_policies::Time;

use crate::cpu::{ActivationState, BACKSTOP_DELAY};
use crate::critical::{self, PreemptState};
use crate::domain::{ActivationContext, SHORTEST_USER_TIMER, current};
use crate::platform;
use crate::platform::signal::{self, Clock, Sender};

/// How long a parked handler waits for a loan, for each four that are stopped. Without a user timer, the
/// one that it then takes lasts until the kernel's next tick.
const PATIENCE: Duration = Duration::from_millis(40);
const OWN_LOAN: Duration = Duration::from_micros(400);
/// How long an owner that is due waits for its standby, and then runs before it tries again.
const RETRY: Duration = Duration::from_millis(1);
const MAX_TRIES: u8 = 32;

/// Runs `work`, during which the caller handles the signals of its timers as `me`.
pub(super) fn receiving(me: &ActivationContext, work: impl FnOnce()) {
    critical::with_state(|state| {
        signal::receiving(
            &|sender, is_allocating| on_signal(me, state, sender, is_allocating),
            work,
        );
    });
}

/// False if the signal is not the runtime's.
fn on_signal(
    me: &ActivationContext,
    critical: &PreemptState,
    sender: Sender,
    is_allocating: bool,
) -> bool {
    let activation = &*me.activation;
    match sender {
        Sender::Descriptor(it) if activation.user_timer.has_sent(it) => {
            activation.user_timer.stop()
        }
        Sender::Descriptor(_) => return false,
        Sender::Timer { clock: Clock::Cpu, .. } => activation.note_signal_on_return(),
        // It clears its armed deadline itself, once it is ready to be woken again.
        Sender::Timer { .. } if matches!(activation.state(), ActivationState::Standby(_)) => {}
        Sender::Timer { has_hit_call, .. } => {
            activation.armed.clear();
            if has_hit_call && !critical.is_inside() {
                activation.calls.note_interrupted_call();
            }
        }
    }
    if let ActivationState::Standby(_) = activation.state() {
        activation.parker.set_token();
    } else if !(critical.defer() || (is_allocating && try_again(me))) {
        activation.tries.store(0, Relaxed);
        wait_until_runnable(me);
    }
    true
}

/// Has a handler that is to park signalled again in a moment. Parked inside the allocator, it would hold up all
/// that allocate, and among hundreds of parked ones loans are slow to find it.
fn try_again(me: &ActivationContext) -> bool {
    let activation = &*me.activation;
    matches!(activation.state(), ActivationState::OnLoan | ActivationState::InSyscall)
        && activation.tries.fetch_add(1, Relaxed) < MAX_TRIES
        && me.real_driver().start_user_timer(activation, SHORTEST_USER_TIMER)
}

/// Handles a signal that was deferred.
pub(super) fn on_deferred_signal() {
    current::with_activation(|me| {
        me.inspect(|me| platform::keeping_errno(|| wait_until_runnable(me))).is_some()
    });
}

/// Returns once the step may go on, with a processor or on a loan.
pub(super) fn wait_until_runnable(me: &ActivationContext) {
    let (driver, activation) = (me.real_driver(), &*me.activation);
    if driver.is_stopping() {
        return;
    }
    match activation.state() {
        ActivationState::Owns(p) if driver.table.processor(p).due() <= platform::now() => {
            sleep(me, || yield_to_standby(me, p));
        }
        state @ (ActivationState::OnLoan | ActivationState::InSyscall) => sleep(me, || {
            // The scheduler has yet to hear that one is back from the kernel.
            if activation.change(state, ActivationState::Parked) && state != ActivationState::OnLoan
            {
                driver.watchdog_parker.unpark();
            }
        }),
        // It may have been given a processor, with a CPU chosen for it, before it ever parked.
        ActivationState::Owns(p) => {
            driver.return_to_cpu(activation, p);
            me.settle();
            activation.set_boost(false, driver.kernel_priority());
        }
        _ => return,
    }
    if let ActivationState::Owns(p) = activation.state()
        && driver.table.signals_owners.load(Relaxed)
    {
        let (due, now) = (driver.table.processor(p).due(), platform::now());
        activation.arm(if due > now { due + BACKSTOP_DELAY } else { now + RETRY });
    }
}

/// Runs `begin`, and sleeps for as long as that has left it without the right to run.
fn sleep(me: &ActivationContext, begin: impl FnOnce()) {
    let (driver, activation) = (me.real_driver(), &*me.activation);
    activation.calls.before_own_sleep();
    activation.cancel_signal_on_return();
    activation.is_wanted.store(false, Relaxed);
    begin();
    let patience = PATIENCE * driver.table.busy_count().div_ceil(4).max(1) as u32;
    let (loan_at, mut is_lent) = (platform::now() + patience, true);
    loop {
        match activation.state() {
            // It has been taken for blocked as it slept here.
            ActivationState::InSyscall => {
                if activation.change(ActivationState::InSyscall, ActivationState::Parked) {
                    driver.watchdog_parker.unpark();
                }
            }
            ActivationState::Parked if platform::now() < loan_at && !driver.is_stopping() => {
                activation.note_last_cpu();
                activation.parker.park_until(loan_at);
            }
            ActivationState::Parked => {
                if activation.change(ActivationState::Parked, ActivationState::OnLoan) {
                    is_lent = false;
                }
            }
            _ => break,
        }
    }
    me.settle();
    activation.set_boost(false, driver.kernel_priority());
    activation.after_own_sleep();
    if activation.state() == ActivationState::OnLoan {
        limit_loan(me, is_lent);
    }
}

/// Sees that a loan ends even if no standby does that, or gets a CPU to.
fn limit_loan(me: &ActivationContext, is_lent: bool) {
    let activation = &*me.activation;
    let limit = Duration::from_nanos(activation.loan_limit.load(Relaxed).into());
    let is_early = me.real_driver().awaits_user_timers();
    if me.real_driver().start_user_timer(activation, if is_lent { limit } else { OWN_LOAN }) {
        return;
    }
    if !is_lent || is_early || activation.calls.expects_calls() {
        return activation.signal_on_return();
    }
    activation.arm(platform::now() + limit);
    // Whoever has given it a processor meanwhile may have missed that timer.
    if activation.state() != ActivationState::OnLoan {
        activation.cancel_timer();
    }
}

/// Leaves the CPU to the standby of `p`, which is due, for a while or until that has taken `p`.
fn yield_to_standby(me: &ActivationContext, p: usize) {
    let (driver, activation) = (me.real_driver(), &*me.activation);
    let standby = driver.activation(driver.table.processor(p).standby());
    if standby.state() != ActivationState::Standby(p)
        || !activation.change(ActivationState::Owns(p), ActivationState::Yielding(p))
    {
        // If the standby has been quicker, its request to stop may just have been cancelled.
        let _ = activation.change(ActivationState::OnLoan, ActivationState::Parked);
        return;
    }
    standby.parker.unpark();
    let until: Time = platform::now() + RETRY;
    while activation.state() == ActivationState::Yielding(p) && platform::now() < until {
        activation.parker.park_until(until);
    }
    let _ = activation.change(ActivationState::Yielding(p), ActivationState::Owns(p));
}
