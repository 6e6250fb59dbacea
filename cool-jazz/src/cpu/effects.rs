use sched_policies::Time;

use super::table::{ActivationEntry, MAX_PROCESSORS};
use crate::scheduler::ActivationId;

/// More than one hold of the lock causes, apart from one for each activation that is stopped.
const MAX_EFFECTS: usize = 10 * MAX_PROCESSORS;

/// A system call that a decision needs. The first six are [pending](Effects::push_for) until done.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Effect {
    /// Sets or clears an owner's timer.
    SetTimer(ActivationId),
    /// Has the standby of `p` wake on its CPU, at the armed deadline or at once.
    Standby {
        id: ActivationId,
        p: usize,
        is_now: bool,
    },
    /// Has one that runs without a processor park, in a way that interrupts none of its calls.
    Stop(ActivationId),
    /// The same for one that waits in the kernel.
    StopOnReturn(ActivationId),
    /// Wakes one that has been given a processor or a loan, perhaps `on` the CPU of a processor.
    Wake {
        id: ActivationId,
        on: Option<usize>,
    },
    /// Moves one that computes to the CPU of its processor, if that is pinned.
    Pin(ActivationId),
    /// Keeps the time for which an owner was on a loan from passing for a sleep.
    Resample(ActivationId),
    /// Has an owner make way by this time, in case the kernel is slow to run its standby.
    Backstop(ActivationId, Time),
    /// Lets a standby get ahead of this owner.
    EndBoost(ActivationId),
    Unpark(ActivationId),
    InterruptReactor,
    WakeIoThread(Time),
    UpdateIoThread,
    WakeWatchdog,
    WakeSpawner,
}

/// The effects of the present hold of the lock. It has room for all, and so never allocates.
pub(crate) struct Effects(Vec<Effect>);

impl Effects {
    pub(super) fn new(activations: usize) -> Effects {
        Effects(Vec::with_capacity(MAX_EFFECTS + activations))
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn push(&mut self, effect: Effect) {
        self.0.push(effect);
    }

    /// For an effect that must not reach `activation` while that runs user code with a processor.
    pub(super) fn push_for(&mut self, activation: &ActivationEntry, effect: Effect) {
        activation.pending_effects.add();
        self.push(effect);
    }

    pub(super) fn replace_last(&mut self, effect: Effect) {
        self.0.pop();
        self.push(effect);
    }

    /// What could end a step comes before what could start one, since a kernel thread that is woken
    /// may take the caller's CPU at once, and compute.
    pub(crate) fn drain(&mut self) -> impl ExactSizeIterator<Item = Effect> {
        self.0.sort_unstable_by_key(|effect| match effect {
            Effect::SetTimer(_) | Effect::Stop(_) | Effect::StopOnReturn(_) => 0,
            Effect::Backstop(..) | Effect::EndBoost(_) | Effect::Standby { is_now: false, .. } => 0,
            Effect::UpdateIoThread
            | Effect::WakeIoThread(_)
            | Effect::Pin(_)
            | Effect::Resample(_) => 1,
            _ => 2,
        });
        self.0.drain(..)
    }
}

#[cfg(test)]
mod tests {
    use super::Effect::*;
    use super::*;

    #[test]
    fn timers_and_the_io_thread_are_seen_to_before_a_processor_is_woken() {
        let id = ActivationId::new(0);
        let hand_over = Wake { id, on: None };
        let (wake, apply) = (WakeIoThread(Time::ZERO), UpdateIoThread);
        let list = [hand_over, InterruptReactor, apply, Unpark(id), wake, SetTimer(id)];
        assert_eq!(
            Effects(list.into()).drain().collect::<Vec<_>>(),
            [SetTimer(id), apply, wake, hand_over, InterruptReactor, Unpark(id)]
        );
    }
}
