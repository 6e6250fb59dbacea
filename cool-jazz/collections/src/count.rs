//! Counts the calling kernel thread's accesses to collections, so that tests can tell how work
//! grows without timing it. Only a debug build counts.

use std::cell::Cell;

thread_local! {
    static TOTAL: Cell<u64> = const { Cell::new(0) };
    /// The total when the present hold of a scheduler's lock began.
    static HOLD_START: Cell<Option<u64>> = const { Cell::new(None) };
    static LONGEST_HOLD: Cell<u64> = const { Cell::new(0) };
}

#[derive(Clone, Copy, Debug)]
pub struct Accesses {
    pub total: u64,
    /// The most in one hold of a scheduler's lock.
    pub longest_hold: u64,
}

pub fn measure(work: impl FnOnce()) -> Accesses {
    let (start, outer) = (TOTAL.get(), LONGEST_HOLD.take());
    work();
    let longest_hold = LONGEST_HOLD.replace(outer.max(LONGEST_HOLD.get()));
    Accesses { total: TOTAL.get() - start, longest_hold }
}

#[inline(always)]
pub fn begin_hold() {
    if cfg!(debug_assertions) {
        HOLD_START.set(Some(TOTAL.get()));
    }
}

/// Gives the accesses since [`begin_hold`].
#[inline(always)]
pub fn end_hold() -> u64 {
    if !cfg!(debug_assertions) {
        return 0;
    }
    let accesses = HOLD_START.take().map_or(0, |start| TOTAL.get() - start);
    LONGEST_HOLD.set(LONGEST_HOLD.get().max(accesses));
    accesses
}

/// Whether the caller holds a scheduler's lock. An allocator may ask.
pub fn is_holding() -> bool {
    HOLD_START.get().is_some()
}

#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn access() {
    #[cfg(debug_assertions)]
    TOTAL.with(|total| total.set(total.get() + 1));
}
