//! Starting a preemption early, so that it ends when the work that it is for is due.
//!
//! A signal and a switch of kernel threads take from a few microseconds to tens, by machine. The
//! *lead* follows their median. A taker that is early waits, so nothing is released before its time.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use sched_policies::Time;

/// It bounds how long a taker spins.
pub(super) const LONGEST: Duration = Duration::from_micros(50);
const STEP: Duration = Duration::from_micros(1);

/// One processor's lead. Its values are only hints, so they need no ordering.
#[derive(Default)]
pub(super) struct Lead {
    nanos: AtomicU64,
    /// When the work is due, or zero if the preemption has not been brought forward.
    due: AtomicU64,
    has_preempted: AtomicBool,
}

impl Lead {
    /// When to preempt, for work that is due at `due`, a thread that has run from `since`.
    #[inline]
    pub(super) fn ahead_of(&self, due: Time, since: Time) -> Time {
        // The lead could be all of so short a turn, and then nobody would get anything done.
        if due - since < 2 * LONGEST {
            self.forgo();
            return due;
        }
        self.due.store(due.as_nanos(), Relaxed);
        Time::from_nanos(due.as_nanos().saturating_sub(self.nanos.load(Relaxed)))
    }

    /// The next preemption, if any, is not brought forward.
    #[inline]
    pub(super) fn forgo(&self) {
        self.due.store(0, Relaxed);
    }

    /// The signal handler is passing the processor on.
    pub(super) fn note_preemption(&self) {
        self.has_preempted.store(true, Relaxed);
    }

    /// For whoever has been given the processor: waits out what is left of the lead, and learns.
    pub(super) fn wait_out(&self, mut now: impl FnMut() -> Time) {
        let due = || Time::from_nanos(self.due.load(Relaxed));
        if !self.has_preempted.swap(false, Relaxed) || due() == Time::ZERO {
            return;
        }
        let is_near = |gap: Duration| !gap.is_zero() && gap <= LONGEST;
        let (arrival, lead) = (now(), Duration::from_nanos(self.nanos.load(Relaxed)));
        // A stall, or a slice that was over before anybody wanted the processor, teaches nothing.
        if is_near(arrival - due()) {
            self.nanos.store(LONGEST.min(lead + STEP).as_nanos() as u64, Relaxed);
        } else if is_near(due() - arrival) {
            self.nanos.store(lead.saturating_sub(STEP).as_nanos() as u64, Relaxed);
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

    /// When the taker goes on, after a preemption that takes `cost`.
    fn preempt(lead: &Lead, cost: Duration) -> Time {
        let mut now = lead.ahead_of(DUE, SINCE) + cost;
        lead.note_preemption();
        lead.wait_out(|| {
            now += READING;
            now
        });
        now
    }

    #[test]
    fn it_follows_the_usual_cost_and_the_taker_is_never_early() {
        let lead = Lead::default();
        for usual in [20, 4].map(Duration::from_micros) {
            for round in 0..100 {
                let cost = if round % 10 == 0 { Duration::from_millis(3) } else { usual };
                assert!(preempt(&lead, cost) >= DUE);
            }
            assert!((DUE - lead.ahead_of(DUE, SINCE)).abs_diff(usual) <= STEP);
        }
    }

    #[test]
    fn it_is_bounded() {
        let lead = Lead::default();
        for _ in 0..100 {
            preempt(&lead, DUE - lead.ahead_of(DUE, SINCE) + LONGEST / 2);
        }
        assert_eq!(DUE - lead.ahead_of(DUE, SINCE), LONGEST);
    }

    #[test]
    fn it_takes_nothing_from_a_short_turn() {
        let lead = Lead::default();
        preempt(&lead, LONGEST / 2);
        assert!(lead.ahead_of(SINCE + 2 * LONGEST, SINCE) < SINCE + 2 * LONGEST);
        assert_eq!(lead.ahead_of(SINCE + LONGEST, SINCE), SINCE + LONGEST);
        lead.note_preemption();
        lead.wait_out(|| unreachable!("it was not brought forward"));
    }

    #[test]
    fn a_taker_stops_waiting_when_the_plan_changes() {
        let changes: [fn(&Lead); 2] =
            [Lead::forgo, |it| _ = it.ahead_of(DUE + 10 * LONGEST, SINCE)];
        for change in changes {
            let (lead, mut readings) = (Lead::default(), 0);
            lead.ahead_of(DUE, SINCE);
            lead.note_preemption();
            lead.wait_out(|| {
                readings += 1;
                assert!(readings <= 4);
                if readings == 3 {
                    change(&lead);
                }
                Time::from_nanos(DUE.as_nanos() - 1)
            });
            assert_eq!(readings, 4);
        }
    }

    #[test]
    fn only_a_preemption_that_was_brought_forward_is_waited_out() {
        let lead = Lead::default();
        lead.ahead_of(DUE, SINCE);
        lead.wait_out(|| unreachable!("the processor was given freely"));
        lead.forgo();
        lead.note_preemption();
        lead.wait_out(|| unreachable!("the work is ready already"));
    }
}
