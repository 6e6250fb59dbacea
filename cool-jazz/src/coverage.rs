//! Lets the property tests count how often each short cut is taken. It does nothing in any other build.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Path {
    PlanKept,
    PlannedPreemption,
    PlannedSliceEnd,
    IdleWoken,
    IdleTimedOut,
    PostFast,
    NextFast,
    EndFast,
    DispatchFast,
}

#[cfg(test)]
impl Path {
    pub(crate) const ALL: [Path; 9] = {
        use Path::*;
        [
            PlanKept,
            PlannedPreemption,
            PlannedSliceEnd,
            IdleWoken,
            IdleTimedOut,
            PostFast,
            NextFast,
            EndFast,
            DispatchFast,
        ]
    };

    /// How often this kernel thread has taken it.
    pub(crate) fn count(self) -> u64 {
        COUNTS.with(|counts| counts[self as usize].get())
    }
}

#[cfg(test)]
thread_local! {
    static COUNTS: [std::cell::Cell<u64>; Path::ALL.len()] = const { [const { std::cell::Cell::new(0) }; Path::ALL.len()] };
}

#[inline(always)]
pub(crate) fn note(_path: Path) {
    #[cfg(test)]
    COUNTS.with(|counts| counts[_path as usize].set(counts[_path as usize].get() + 1));
}
