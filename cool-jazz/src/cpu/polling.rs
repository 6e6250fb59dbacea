//! Who polls for I/O, and when. It lives under the scheduler's lock.
//!
//! An idle processor sleeps in the reactor, and busy ones poll between steps. While none is in the
//! reactor, the I/O thread stands in: at once for I/O waiters that could preempt a
//! running thread, and for the others only when nobody has polled for a while. So lax traffic does not
//! wake it for each event, and neither do short steps that go from one poll to the next.

use std::time::Duration;

use cool_jazz_io_reactor::host::PollScope;
use sched_policies::Time;

use super::idle::Idle;
use crate::scheduler::{Scheduler, Tier};

/// How often a processor that always has work polls between steps.
const BETWEEN_STEPS: Duration = Duration::from_micros(500);

/// How long events that could preempt nobody go unnoticed while every processor is in a step.
const MAX_POLL_DELAY: Duration = Duration::from_millis(4);

pub(crate) struct Polling {
    /// When anybody last polled all descriptors.
    polled_at: Time,
    /// What the I/O thread waits for, and until when. Only the second changes without waking it.
    polls_all: bool,
    polls_urgent: bool,
    check_at: Time,
    /// The most that was needed since it last woke. It keeps that up for one more wait, because the
    /// need lapses whenever an urgent I/O waiter runs.
    needed: PollScope,
}

impl Polling {
    pub(crate) fn new() -> Polling {
        Polling {
            polled_at: Time::ZERO,
            polls_all: false,
            polls_urgent: false,
            check_at: Time::NEVER,
            needed: PollScope::Nothing,
        }
    }

    /// Whether `p`, which is between steps, should poll before it goes on.
    #[inline]
    pub(crate) fn is_due(&self, p: usize, scheduler: &Scheduler, idle: &Idle) -> bool {
        scheduler.has_io_waiters()
            && !idle.is_reactor_taken()
            && (scheduler.ready_count() > 0 || scheduler.running(p).is_some())
            && scheduler.now() >= self.polled_at + BETWEEN_STEPS
    }

    pub(crate) fn note_poll(&mut self, now: Time) {
        self.polled_at = now;
    }

    pub(crate) fn polls_urgent(&self) -> bool {
        self.polls_urgent
    }

    /// Decides, as the lock is released, whether the I/O thread must wake sooner than it meant to,
    /// and whether it [polls urgent descriptors](Polling::polls_urgent).
    #[inline(never)]
    pub(crate) fn update(&mut self, scheduler: &Scheduler, idle: &Idle) -> Option<Time> {
        let need = need(scheduler, idle);
        self.needed = self.needed.max(need);
        // Or else each event would wake both it and the processor in the reactor.
        self.polls_urgent =
            !idle.is_reactor_taken() && (self.polls_urgent || need >= PollScope::Urgent);
        let by = match (self.polls_all, need) {
            (true, _) => Time::NEVER,
            (false, PollScope::All) => Time::ZERO,
            (false, _) => self.overdue_from(scheduler, idle),
        };
        (by < self.check_at).then_some(by).inspect(|&by| self.check_at = by)
    }

    /// Tells the I/O thread whether to wait for all descriptors, and until when.
    pub(crate) fn next_wait(&mut self, scheduler: &Scheduler, idle: &Idle) -> (bool, Time) {
        let (need, overdue_from) = (need(scheduler, idle), self.overdue_from(scheduler, idle));
        let needed = std::mem::replace(&mut self.needed, need).max(need);
        self.polls_urgent = !idle.is_reactor_taken() && needed >= PollScope::Urgent;
        self.polls_all = needed == PollScope::All || overdue_from <= scheduler.now();
        self.check_at = if self.polls_all { Time::NEVER } else { overdue_from };
        (self.polls_all, self.check_at)
    }

    /// When the I/O thread takes on all descriptors, unless somebody polls before.
    fn overdue_from(&self, scheduler: &Scheduler, idle: &Idle) -> Time {
        if idle.is_reactor_taken() || !scheduler.has_io_waiters() {
            Time::NEVER
        } else if idle.sleepers() >= scheduler.processors() {
            Time::ZERO
        } else if idle.has_sleepers() {
            self.polled_at + idle.hand_off().min(MAX_POLL_DELAY)
        } else {
            (self.polled_at + MAX_POLL_DELAY).min(scheduler.io_contests_from())
        }
    }
}

/// The descriptors whose events must not wait for a step to end.
fn need(scheduler: &Scheduler, idle: &Idle) -> PollScope {
    if idle.is_reactor_taken() {
        PollScope::Nothing
    } else if scheduler.could_preempt(Tier::Plain) {
        PollScope::All
    } else if scheduler.could_preempt(Tier::Urgent) {
        PollScope::Urgent
    } else {
        PollScope::Nothing
    }
}

#[cfg(test)]
mod tests;
