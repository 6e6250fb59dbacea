//! Starting a preemption early, so that it ends when the work that it is for is due.
//!
//! A timer and a switch of kernel threads take from a few microseconds to tens, by machine. The
//! *advance* follows their median. A standby that is early waits, so nothing is released before
//! its time.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use sched_policies::Time;

/// It bounds how long a standby spins.
pub(crate) const MAX_ADVANCE: Duration = Duration::from_micros(50);
const STEP: Duration = Duration::from_micros(1);

/// One processor's advance. Its values are only hints, so they need no ordering.
#[derive(Default)]
pub(crate) struct Advance {
    nanos: AtomicU64,
    /// When the work is due, or zero if the preemption has not been brought forward.
    due: AtomicU64,
}

impl Advance {
    /// When to preempt, for work that is due at `due`, a thread that has run from `since`.
    #[inline]
    pub(crate) fn preempt_at(&self, due: Time, since: Time) -> Time {
        // The advance could be all of so short a turn, and then nobody would get anything done.
        if due - since < 2 * MAX_ADVANCE {
            self.cancel();
            return due;
        }
        self.due.store(due.as_nanos(), Relaxed);
        Time::from_nanos(due.as_nanos().saturating_sub(self.nanos.load(Relaxed)))
    }

    /// The next preemption, if any, is not brought forward.
    #[inline]
    pub(crate) fn cancel(&self) {
        self.due.store(0, Relaxed);
    }

    /// For a standby that is about to take the processor: waits out what is left of the advance, and learns.
    pub(crate) fn wait_out(&self, mut now: impl FnMut() -> Time) {
        let due = || Time::from_nanos(self.due.load(Relaxed));
        if due() == Time::ZERO {
            return;
        }
        let is_near = |gap: Duration| !gap.is_zero() && gap <= MAX_ADVANCE;
        let (arrival, advance) = (now(), Duration::from_nanos(self.nanos.load(Relaxed)));
        // A stall, or a slice that was over before anybody wanted the processor, teaches nothing.
        if is_near(arrival - due()) {
            self.nanos.store(MAX_ADVANCE.min(advance + STEP).as_nanos() as u64, Relaxed);
        } else if is_near(due() - arrival) {
            self.nanos.store(advance.saturating_sub(STEP).as_nanos() as u64, Relaxed);
        }
        while is_near(due() - now()) {
            std::hint::spin_loop();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SINCE: Time = Time::ZERO;
    const DUE: Time = Time::from_nanos(1_000_000_000);
    const READING: Duration = Duration::from_nanos(100);

    /// When the new owner goes on, after a preemption that takes `cost`.
    fn preempt(advance: &Advance, cost: Duration) -> Time {
        let mut now = advance.preempt_at(DUE, SINCE) + cost;
        advance.wait_out(|| {
            now += READING;
            now
        });
        now
    }

    #[test]
    fn it_follows_the_usual_cost_and_the_new_owner_is_never_early() {
        let advance = Advance::default();
        for usual in [20, 4].map(Duration::from_micros) {
            for round in 0..100 {
                let cost = if round % 10 == 0 { Duration::from_millis(3) } else { usual };
                assert!(preempt(&advance, cost) >= DUE);
            }
            assert!((DUE - advance.preempt_at(DUE, SINCE)).abs_diff(usual) <= STEP);
        }
    }

    #[test]
    fn it_is_bounded() {
        let advance = Advance::default();
        for _ in 0..100 {
            preempt(&advance, DUE - advance.preempt_at(DUE, SINCE) + MAX_ADVANCE / 2);
        }
        assert_eq!(DUE - advance.preempt_at(DUE, SINCE), MAX_ADVANCE);
    }

    #[test]
    fn it_takes_nothing_from_a_short_turn() {
        let advance = Advance::default();
        preempt(&advance, MAX_ADVANCE / 2);
        assert!(advance.preempt_at(SINCE + 2 * MAX_ADVANCE, SINCE) < SINCE + 2 * MAX_ADVANCE);
        assert_eq!(advance.preempt_at(SINCE + MAX_ADVANCE, SINCE), SINCE + MAX_ADVANCE);
        advance.wait_out(|| unreachable!("it was not brought forward"));
    }

    #[test]
    fn a_new_owner_stops_waiting_when_the_plan_changes() {
        let changes: [fn(&Advance); 2] =
            [Advance::cancel, |it| _ = it.preempt_at(DUE + 10 * MAX_ADVANCE, SINCE)];
        for change in changes {
            let (advance, mut readings) = (Advance::default(), 0);
            advance.preempt_at(DUE, SINCE);
            advance.wait_out(|| {
                readings += 1;
                assert!(readings <= 4);
                if readings == 3 {
                    change(&advance);
                }
                Time::from_nanos(DUE.as_nanos() - 1)
            });
            assert_eq!(readings, 4);
        }
    }

    #[test]
    fn only_a_preemption_that_was_brought_forward_is_waited_out() {
        let advance = Advance::default();
        advance.preempt_at(DUE, SINCE);
        advance.cancel();
        advance.wait_out(|| unreachable!("the work is ready already"));
    }
}
