use std::sync::atomic::Ordering::SeqCst;

use sched_policies::Time;

use super::table::{ActivationEntry, MAX_PROCESSORS};
use crate::scheduler::ActivationId;

/// One hold of the lock causes at most four for each processor, and a few more.
const MAX_EFFECTS: usize = 5 * MAX_PROCESSORS;

/// A system call that a decision needs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Effect {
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

/// The effects of the present hold of the lock. It has room for all, and so never allocates.
pub(crate) struct Effects(Vec<Effect>);

impl Effects {
    pub(super) fn new() -> Effects {
        Effects(Vec::with_capacity(MAX_EFFECTS))
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn push(&mut self, effect: Effect) {
        self.0.push(effect);
    }

    pub(super) fn set_timer(&mut self, activation: &ActivationEntry) {
        activation.arming.fetch_add(1, SeqCst);
        self.push(Effect::SetTimer(activation.id));
    }

    /// What could end a step comes before what could start one, since a kernel thread that is woken
    /// may take the caller's CPU at once, and compute.
    pub(crate) fn drain(&mut self) -> impl ExactSizeIterator<Item = Effect> {
        self.0.sort_unstable_by_key(|effect| match effect {
            Effect::SetTimer(_) => 0,
            Effect::UpdateIoThread | Effect::WakeIoThread(_) => 1,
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
        let hand_over = HandOver { to: id, p: 0, is_leaving: false };
        let (wake, apply) = (WakeIoThread(Time::ZERO), UpdateIoThread);
        let list = [hand_over, InterruptReactor, apply, Unpark(id), wake, SetTimer(id)];
        assert_eq!(
            Effects(list.into()).drain().collect::<Vec<_>>(),
            [SetTimer(id), apply, wake, hand_over, InterruptReactor, Unpark(id)]
        );
    }
}
