//! When a processor is due, and when its standby's timer is to fire. A publisher writes the first and
//! reads the second, and a standby that has woken does the reverse, so one of them sets the timer.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use sched_policies::Time;

use super::{AtomicU64, fence};

/// A time at which a standby has something to do.
pub(crate) struct Deadline(AtomicU64);

/// When a timer is to fire. It is seldom moved later, since too early only costs a wake.
pub(crate) struct ArmedDeadline(AtomicU64);

impl Deadline {
    pub(crate) fn never() -> Deadline {
        Deadline(AtomicU64::new(u64::MAX))
    }

    #[inline]
    pub(crate) fn get(&self) -> Time {
        Time::from_nanos(self.0.load(SeqCst))
    }

    /// If that is earlier, the caller then calls [`complete_publishing`].
    #[inline]
    pub(crate) fn set(&self, due: Time) {
        self.0.store(due.as_nanos(), Relaxed);
    }
}

/// Comes between setting deadlines and [moving](ArmedDeadline::move_earlier) timers.
pub(crate) fn complete_publishing() {
    // Pairs with the standby, which clears its armed deadline before it reads its processor's.
    fence(SeqCst);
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
