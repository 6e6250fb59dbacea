//! When a processor is due, and when its owner's timer is to fire. A publisher writes the first and
//! reads the second, and the owner's signal handler does the reverse, so one of them sets the timer.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use sched_policies::Time;

use super::{AtomicU64, fence};

/// When an owner must give up its processor, if still in the same step.
pub(crate) struct PreemptDeadline(AtomicU64);

/// When a timer is to fire. It is only ever moved earlier: too early costs a signal.
pub(crate) struct ArmedDeadline(AtomicU64);

impl PreemptDeadline {
    pub(crate) fn never() -> PreemptDeadline {
        PreemptDeadline(AtomicU64::new(u64::MAX))
    }

    #[inline]
    pub(crate) fn get(&self) -> Time {
        Time::from_nanos(self.0.load(SeqCst))
    }

    /// For the owner itself, or for a time that needs no timer.
    #[inline]
    pub(crate) fn set(&self, due: Time) {
        self.0.store(due.as_nanos(), Relaxed);
    }

    /// For another kernel thread, which then [moves](ArmedDeadline::move_earlier) the owner's timer.
    #[inline]
    pub(crate) fn publish(&self, due: Time) {
        self.set(due);
        // Pairs with the signal handler, which clears its armed deadline and then reads this.
        fence(SeqCst);
    }
}

impl ArmedDeadline {
    pub(crate) fn none() -> ArmedDeadline {
        ArmedDeadline(AtomicU64::new(u64::MAX))
    }

    pub(crate) fn get(&self) -> Time {
        Time::from_nanos(self.0.load(SeqCst))
    }

    /// Notes that the timer must fire by `at`. If true, the caller must call [`ArmedDeadline::apply`].
    #[inline]
    #[must_use]
    pub(crate) fn move_earlier(&self, at: Time) -> bool {
        at < self.get() && at.as_nanos() < self.0.fetch_min(at.as_nanos(), SeqCst)
    }

    /// Notes that the timer has fired or need not. If true, it may still be set.
    pub(crate) fn clear(&self) -> bool {
        self.0.swap(u64::MAX, SeqCst) != u64::MAX
    }

    /// Any kernel thread may set the timer, because whichever is last sets it to the latest value.
    pub(crate) fn apply(&self, fire_at: impl Fn(Time)) {
        let mut armed = self.0.load(SeqCst);
        loop {
            fire_at(Time::from_nanos(armed));
            if std::mem::replace(&mut armed, self.0.load(SeqCst)) == armed {
                break;
            }
        }
    }
}
