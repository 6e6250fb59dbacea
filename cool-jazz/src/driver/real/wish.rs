//! When a processor is due, and when its holder's timer is to ring. A publisher writes the first and
//! reads the second, and the holder's signal handler does the reverse, so one of them sets the timer.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use sched_policies::Time;

use super::{AtomicU64, fence};

/// When a holder must give up its processor, if still in the same step.
pub(super) struct Due(AtomicU64);

/// When a timer is to ring. It is only ever moved earlier: too early costs a signal.
pub(super) struct Wish(AtomicU64);

impl Due {
    pub(super) fn never() -> Due {
        Due(AtomicU64::new(u64::MAX))
    }

    #[inline]
    pub(super) fn get(&self) -> Time {
        Time::from_nanos(self.0.load(SeqCst))
    }

    /// For the holder itself, or for a time that needs no timer.
    #[inline]
    pub(super) fn set(&self, due: Time) {
        self.0.store(due.as_nanos(), Relaxed);
    }

    /// For another kernel thread, which then [wants](Wish::want) the holder's timer.
    #[inline]
    pub(super) fn announce(&self, due: Time) {
        self.set(due);
        // Pairs with the signal handler, which forgets its wish and then reads this.
        fence(SeqCst);
    }
}

impl Wish {
    pub(super) fn none() -> Wish {
        Wish(AtomicU64::new(u64::MAX))
    }

    pub(super) fn get(&self) -> Time {
        Time::from_nanos(self.0.load(SeqCst))
    }

    /// Notes that the timer must ring by `at`. If true, the caller owes [`Wish::fulfil`].
    #[inline]
    #[must_use]
    pub(super) fn want(&self, at: Time) -> bool {
        at < self.get() && at.as_nanos() < self.0.fetch_min(at.as_nanos(), SeqCst)
    }

    /// Notes that the timer has rung or need not. If true, it may still be set.
    pub(super) fn forget(&self) -> bool {
        self.0.swap(u64::MAX, SeqCst) != u64::MAX
    }

    /// Any kernel thread may set the timer, because whichever is last sets it to the latest wish.
    pub(super) fn fulfil(&self, fire_at: impl Fn(Time)) {
        let mut wish = self.0.load(SeqCst);
        loop {
            fire_at(Time::from_nanos(wish));
            if std::mem::replace(&mut wish, self.0.load(SeqCst)) == wish {
                break;
            }
        }
    }
}
