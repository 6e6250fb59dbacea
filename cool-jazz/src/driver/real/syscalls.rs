use std::sync::atomic::Ordering::SeqCst;

use sched_policies::Time;

use super::RealDriver;
use super::activation::ActivationState;
use crate::scheduler::ActivationId;

/// A system call that a decision needs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Syscall {
    /// Counted in the activation's `arming` until it is done.
    SetTimer(ActivationId),
    /// Completes a promise of processor `p`. If the old owner is leaving its CPU, the new owner
    /// gets that.
    HandOver {
        to: ActivationId,
        p: usize,
        is_leaving: bool,
    },
    Unpark(ActivationId),
    InterruptReactor,
    WakeIoThread(Time),
    UpdateIoThread,
    WakeWatchdog,
}

/// System calls to make once the lock is released. There is no allocation on this path.
#[derive(Clone, Copy, Default)]
pub(crate) struct DeferredSyscalls {
    list: [Option<Syscall>; 6],
    len: usize,
}

impl DeferredSyscalls {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(super) fn push(&mut self, syscall: Syscall, driver: &RealDriver) {
        if let Syscall::SetTimer(activation_id) = syscall {
            driver.activation(activation_id).arming.fetch_add(1, SeqCst);
        }
        if self.len == self.list.len() {
            return syscall.perform(driver);
        }
        self.list[self.len] = Some(syscall);
        self.len += 1;
    }

    pub(crate) fn perform(&self, driver: &RealDriver) {
        self.in_order().for_each(|syscall| syscall.perform(driver));
    }

    /// What could end a step comes before what could start one, since a kernel thread that is woken
    /// may take the caller's CPU at once, and compute.
    fn in_order(&self) -> impl Iterator<Item = Syscall> {
        let phase_of = |syscall: &Syscall| match syscall {
            Syscall::SetTimer(_) => 0,
            Syscall::UpdateIoThread | Syscall::WakeIoThread(_) => 1,
            _ => 2,
        };
        let syscalls = self.list[..self.len].iter().flatten().copied();
        (0..3).flat_map(move |phase| {
            syscalls.clone().filter(move |syscall| phase_of(syscall) == phase)
        })
    }
}

impl Syscall {
    fn perform(self, driver: &RealDriver) {
        match self {
            Syscall::SetTimer(activation_id) => {
                driver.activation(activation_id).set_timer();
                driver.activation(activation_id).arming.fetch_sub(1, SeqCst);
            }
            Syscall::HandOver { to, p, is_leaving } => {
                let new_owner = driver.activation(to);
                match driver.pinned_cpu(p) {
                    // It has not waited any longer.
                    _ if new_owner.state() != ActivationState::Promised(p) => return,
                    Some(cpu) => new_owner.set_affinity(cpu),
                    None if is_leaving => new_owner.migrate_here(),
                    None => {}
                }
                let _ = new_owner.change(ActivationState::Promised(p), ActivationState::Owns(p));
                new_owner.parker.unpark();
            }
            Syscall::Unpark(activation_id) => driver.activation(activation_id).parker.unpark(),
            Syscall::InterruptReactor => driver.reactor.interrupt(),
            Syscall::WakeIoThread(by) => driver.wake_io_thread(by),
            Syscall::UpdateIoThread => {
                driver.io_thread.get().inspect(|io_thread| io_thread.apply());
            }
            Syscall::WakeWatchdog => driver.watchdog_parker.unpark(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Syscall::*;
    use super::*;

    #[test]
    fn timers_and_the_io_thread_are_seen_to_before_a_processor_is_woken() {
        let id = ActivationId::new(0);
        let hand_over = HandOver { to: id, p: 0, is_leaving: false };
        let (wake, apply) = (WakeIoThread(Time::ZERO), UpdateIoThread);
        let list = [hand_over, InterruptReactor, apply, Unpark(id), wake, SetTimer(id)];
        let syscalls = DeferredSyscalls { list: list.map(Some), len: list.len() };
        assert_eq!(
            syscalls.in_order().collect::<Vec<_>>(),
            [SetTimer(id), apply, wake, hand_over, InterruptReactor, Unpark(id)]
        );
    }
}
