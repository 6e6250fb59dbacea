//! Who polls for I/O, and when. It lives under the scheduler's lock.
//!
//! An idle processor sleeps in the reactor, and busy ones poll between steps. While none is in the
//! reactor, the [lookout](super::lookout) stands in: at once for listeners that could preempt a
//! running thread, and for the others only when nobody has polled for a while. So lax traffic does
//! not wake it for each event, and neither do short steps that go from one poll to the next.

use std::time::Duration;

use cool_jazz_io_reactor::host::Scope;
use sched_policies::Time;

use super::idle::Idle;
use crate::scheduler::{Scheduler, Tier};

/// How often a processor that always has work polls between steps.
const BETWEEN_STEPS: Duration = Duration::from_micros(500);

/// How long events that could preempt nobody go unnoticed while every processor is in a step.
const PATIENCE: Duration = Duration::from_millis(4);

pub(super) struct Polling {
    /// When anybody last polled all descriptors.
    polled_at: Time,
    /// What the lookout waits for, and until when. Only the second changes without waking it.
    hears_all: bool,
    hears_urgent: bool,
    check_at: Time,
    /// The most that was needed since its last look. It keeps that up for one more, because the
    /// need lapses whenever an urgent listener runs.
    needed: Scope,
}

impl Polling {
    pub(super) fn new() -> Polling {
        Polling {
            polled_at: Time::ZERO,
            hears_all: false,
            hears_urgent: false,
            check_at: Time::NEVER,
            needed: Scope::Nothing,
        }
    }

    /// Whether `p`, which is between steps, should poll before it goes on.
    #[inline]
    pub(super) fn is_due(&self, p: usize, scheduler: &Scheduler, idle: &Idle) -> bool {
        scheduler.has_listeners()
            && !idle.is_reactor_taken()
            && (scheduler.ready_count() > 0 || scheduler.running(p).is_some())
            && scheduler.now() >= self.polled_at + BETWEEN_STEPS
    }

    pub(super) fn note_poll(&mut self, now: Time) {
        self.polled_at = now;
    }

    pub(super) fn hears_urgent(&self) -> bool {
        self.hears_urgent
    }

    /// Decides, as the lock is released, whether the lookout must look sooner than it meant to, and
    /// whether it [hears urgent descriptors](Polling::hears_urgent).
    #[inline(never)]
    pub(super) fn review(&mut self, scheduler: &Scheduler, idle: &Idle) -> Option<Time> {
        let need = need(scheduler, idle);
        self.needed = self.needed.max(need);
        // Or else each event would wake both it and the processor in the reactor.
        self.hears_urgent =
            !idle.is_reactor_taken() && (self.hears_urgent || need >= Scope::Urgent);
        let by = match (self.hears_all, need) {
            (true, _) => Time::NEVER,
            (false, Scope::All) => Time::ZERO,
            (false, _) => self.neglected_from(scheduler, idle),
        };
        (by < self.check_at).then_some(by).inspect(|&by| self.check_at = by)
    }

    /// Tells the lookout whether to wait for all descriptors, and until when.
    pub(super) fn look(&mut self, scheduler: &Scheduler, idle: &Idle) -> (bool, Time) {
        let (need, neglected_from) = (need(scheduler, idle), self.neglected_from(scheduler, idle));
        let needed = std::mem::replace(&mut self.needed, need).max(need);
        self.hears_urgent = !idle.is_reactor_taken() && needed >= Scope::Urgent;
        self.hears_all = needed == Scope::All || neglected_from <= scheduler.now();
        self.check_at = if self.hears_all { Time::NEVER } else { neglected_from };
        (self.hears_all, self.check_at)
    }

    /// When the lookout takes on all descriptors, unless somebody polls before.
    fn neglected_from(&self, scheduler: &Scheduler, idle: &Idle) -> Time {
        if idle.is_reactor_taken() || !scheduler.has_listeners() {
            Time::NEVER
        } else if idle.sleepers() >= scheduler.processors() {
            Time::ZERO
        } else if idle.has_sleepers() {
            self.polled_at + idle.hand_off().min(PATIENCE)
        } else {
            self.polled_at + PATIENCE
        }
    }
}

/// The descriptors whose events must not wait for a step to end.
fn need(scheduler: &Scheduler, idle: &Idle) -> Scope {
    if idle.is_reactor_taken() {
        Scope::Nothing
    } else if scheduler.could_preempt(Tier::Plain) {
        Scope::All
    } else if scheduler.could_preempt(Tier::Urgent) {
        Scope::Urgent
    } else {
        Scope::Nothing
    }
}

#[cfg(test)]
mod tests;
