//! Whether an activation holds a processor: the one word on which it, its signal handler, the
//! watchdog and a giver agree. A signal handler may call everything here.

use std::sync::atomic::Ordering::SeqCst;

use super::AtomicU32;

/// ```text
/// Spare    -> Holds     taken by a signal handler, or left to idle with a processor
/// Spare    -> Promised -> Holds    chosen under the lock, and then woken
/// Holds    -> Spare     passes its processor on, between steps
/// Holds    -> Parked    preempted, by its own signal handler
/// Holds    -> Adrift    found waiting in the kernel, by its signal handler or the watchdog
/// Adrift   -> Parked    computes again
/// Parked  <-> OnLoan    takes a short turn, on its own timeout
/// Parked   -> Promised, OnLoan -> Holds    its thread is chosen
/// Promised -> Holds     by the giver, or by a parked one that has waited too long for that
/// any in a step -> Blocking -> OnLoan      around a declared blocking call
/// ```
/// A step that ends without a processor leaves its activation `Spare`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    Holds(usize),
    /// The giver has yet to choose the CPU on which it wakes, so it must not run user code.
    Promised(usize),
    Spare,
    Parked,
    OnLoan,
    Adrift,
    Blocking,
}

pub(super) struct AtomicStanding(AtomicU32);

impl AtomicStanding {
    pub(super) fn new(standing: Standing) -> AtomicStanding {
        AtomicStanding(AtomicU32::new(standing.encode()))
    }

    #[inline]
    pub(super) fn get(&self) -> Standing {
        Standing::decode(self.0.load(SeqCst))
    }

    pub(super) fn set(&self, standing: Standing) -> Standing {
        Standing::decode(self.0.swap(standing.encode(), SeqCst))
    }

    /// False if somebody else has changed it first.
    #[must_use]
    pub(super) fn change(&self, from: Standing, to: Standing) -> bool {
        self.0.compare_exchange(from.encode(), to.encode(), SeqCst, SeqCst).is_ok()
    }

    /// Gives `p` to one that holds none. If true, that is only a promise, for the giver to complete.
    #[must_use]
    pub(super) fn offer(&self, p: usize) -> bool {
        // One that is on a loan is running user code, which must not see its CPUs change.
        while !self.change(Standing::OnLoan, Standing::Holds(p)) {
            let standing = self.get();
            if standing != Standing::OnLoan && self.change(standing, Standing::Promised(p)) {
                return true;
            }
        }
        false
    }
}

impl Standing {
    #[inline]
    fn encode(self) -> u32 {
        match self {
            Standing::Holds(p) => p as u32,
            Standing::Promised(p) => 0x100 | p as u32,
            Standing::Spare => 0x200,
            Standing::Parked => 0x201,
            Standing::OnLoan => 0x202,
            Standing::Adrift => 0x203,
            Standing::Blocking => 0x204,
        }
    }

    #[inline]
    fn decode(word: u32) -> Standing {
        match word {
            0..0x100 => Standing::Holds(word as usize),
            0x100..0x200 => Standing::Promised(word as usize & 0xff),
            0x200 => Standing::Spare,
            0x201 => Standing::Parked,
            0x202 => Standing::OnLoan,
            0x203 => Standing::Adrift,
            _ => Standing::Blocking,
        }
    }
}
