//! Whether an activation owns a processor: the one word on which it, its signal handler and whoever
//! gives or takes a processor agree. A signal handler may call everything here.

use std::sync::atomic::Ordering::SeqCst;

use super::AtomicU32;

/// ```text
/// Spare    <-> Standby     told to watch a processor, and relieved of that
/// any       -> Owns        given a processor, or takes the one that it watches
/// Owns      -> Spare       passes its processor on, between steps
/// Owns      -> OnLoan      preempted, and yet to be stopped
/// Owns      -> InSyscall   found waiting in the kernel
/// Owns     <-> Yielding    (own) knows that it is due, and waits for the standby
/// Yielding  -> Parked      preempted
/// OnLoan    -> InSyscall   found waiting in the kernel
/// OnLoan, InSyscall -> Parked     (own) has had its signal
/// Parked    -> OnLoan      lent a CPU, or (own) takes it after a timeout
/// any in a step -> Blocking -> OnLoan      around a declared blocking call
/// ```
/// Those marked as its own are made without the scheduler's lock, and all others under it. A step that
/// ends without a processor leaves its activation `Spare`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ActivationState {
    Owns(usize),
    Yielding(usize),
    Standby(usize),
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

    /// Takes its processor away, under the lock. It goes to the state `next`, unless it has yielded.
    /// This gives the new state.
    pub(crate) fn revoke(&self, next: ActivationState) -> ActivationState {
        let after = |word| match ActivationState::decode(word) {
            ActivationState::Yielding(_) => ActivationState::Parked,
            _ => next,
        };
        let before = self.0.fetch_update(SeqCst, SeqCst, |word| Some(after(word).encode()));
        after(before.unwrap_or_else(|word| word))
    }
}

impl ActivationState {
    #[inline]
    fn encode(self) -> u32 {
        match self {
            ActivationState::Owns(p) => p as u32,
            ActivationState::Yielding(p) => 0x100 | p as u32,
            ActivationState::Standby(p) => 0x200 | p as u32,
            ActivationState::Spare => 0x300,
            ActivationState::Parked => 0x301,
            ActivationState::OnLoan => 0x302,
            ActivationState::InSyscall => 0x303,
            ActivationState::Blocking => 0x304,
        }
    }

    #[inline]
    fn decode(word: u32) -> ActivationState {
        match word {
            0..0x100 => ActivationState::Owns(word as usize),
            0x100..0x200 => ActivationState::Yielding(word as usize & 0xff),
            0x200..0x300 => ActivationState::Standby(word as usize & 0xff),
            0x300 => ActivationState::Spare,
            0x301 => ActivationState::Parked,
            0x302 => ActivationState::OnLoan,
            0x303 => ActivationState::InSyscall,
            _ => ActivationState::Blocking,
        }
    }
}
