//! Whether an activation owns a processor: the one word on which it, its signal handler, the
//! watchdog and whoever hands it a processor agree. A signal handler may call everything here.

use std::sync::atomic::Ordering::SeqCst;

use super::AtomicU32;

/// ```text
/// Spare     -> Owns       taken by a signal handler, or left to idle with a processor
/// Spare     -> Promised -> Owns    chosen under the lock, and then woken
/// Owns      -> Spare      passes its processor on, between steps
/// Owns      -> Parked     preempted, by its own signal handler
/// Owns      -> InSyscall  found waiting in the kernel, by its signal handler or the watchdog
/// InSyscall -> Parked     computes again
/// Parked   <-> OnLoan     runs briefly, on its own timeout
/// Parked    -> Promised, OnLoan -> Owns    its thread is chosen
/// Promised  -> Owns       by the old owner, or by a parked one that has waited too long for that
/// any in a step -> Blocking -> OnLoan      around a declared blocking call
/// ```
/// A step that ends without a processor leaves its activation `Spare`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ActivationState {
    Owns(usize),
    /// The old owner has yet to choose the CPU on which it wakes, so it must not run user code.
    Promised(usize),
    Spare,
    Parked,
    OnLoan,
    InSyscall,
    Blocking,
}

pub(crate) struct AtomicActivationState(AtomicU32);

impl AtomicActivationState {
    pub(crate) fn new(state: ActivationState) -> AtomicActivationState {
        AtomicActivationState(AtomicU32::new(state.encode()))
    }

    #[inline]
    pub(crate) fn get(&self) -> ActivationState {
        ActivationState::decode(self.0.load(SeqCst))
    }

    pub(crate) fn set(&self, state: ActivationState) -> ActivationState {
        ActivationState::decode(self.0.swap(state.encode(), SeqCst))
    }

    /// False if somebody else has changed it first.
    #[must_use]
    pub(crate) fn change(&self, from: ActivationState, to: ActivationState) -> bool {
        self.0.compare_exchange(from.encode(), to.encode(), SeqCst, SeqCst).is_ok()
    }

    /// Gives `p` to one that owns none. If true, that is only a promise, for the old owner to complete.
    #[must_use]
    pub(crate) fn offer(&self, p: usize) -> bool {
        // One that is on a loan is running user code, which must not see its CPUs change.
        while !self.change(ActivationState::OnLoan, ActivationState::Owns(p)) {
            let state = self.get();
            if state != ActivationState::OnLoan && self.change(state, ActivationState::Promised(p))
            {
                return true;
            }
        }
        false
    }
}

impl ActivationState {
    #[inline]
    fn encode(self) -> u32 {
        match self {
            ActivationState::Owns(p) => p as u32,
            ActivationState::Promised(p) => 0x100 | p as u32,
            ActivationState::Spare => 0x200,
            ActivationState::Parked => 0x201,
            ActivationState::OnLoan => 0x202,
            ActivationState::InSyscall => 0x203,
            ActivationState::Blocking => 0x204,
        }
    }

    #[inline]
    fn decode(word: u32) -> ActivationState {
        match word {
            0..0x100 => ActivationState::Owns(word as usize),
            0x100..0x200 => ActivationState::Promised(word as usize & 0xff),
            0x200 => ActivationState::Spare,
            0x201 => ActivationState::Parked,
            0x202 => ActivationState::OnLoan,
            0x203 => ActivationState::InSyscall,
            _ => ActivationState::Blocking,
        }
    }
}
