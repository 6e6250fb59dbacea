use cool_jazz_collections::Place;
use sched_policies::{ThreadId, Time};

use crate::scheduler::Scheduler;
use crate::scheduler::deferred::{Deferred, Job, PIECE};
use crate::scheduler::events::Decision;
use crate::scheduler::ids::WaitId;
use crate::scheduler::timers::TimerKind;
use crate::scheduler::waits::{WaitEntry, WaitReason, Wake};

impl Scheduler {
    /// When the next timer, or the policy's alarm, is due.
    #[inline]
    pub(crate) fn next_timer(&self) -> Time {
        match self.timers.is_empty() {
            true => self.policy.alarm,
            false => {
                self.timers.peek().map_or(Time::NEVER, |((at, _), _)| at).min(self.policy.alarm)
            }
        }
    }

    #[inline]
    pub(super) fn has_timers(&self) -> bool {
        !self.timers.is_empty() || self.policy.alarm != Time::NEVER
    }

    /// Has the driver check that some processor will notice the next timer.
    #[inline]
    pub(crate) fn request_timer_check(&mut self) {
        self.wake_hints.needs_timer_check = true;
        (self.run_queue.needs_resched, self.run_queue.fast_mode) = (true, None);
    }

    /// Fires all that are due by the time last told, in order.
    pub(crate) fn fire_timers(&mut self) {
        let changes = self.changes();
        while let Some(place) = self.timers.first().filter(|&p| self.timers.get(p).0.0 <= self.now)
        {
            self.run_queue.needs_resched = true;
            let (due, _) = self.timers.get(place).0;
            match self.timers.remove(place) {
                TimerKind::Sleep(wait) => {
                    self.trace_alarm(wait, due);
                    self.waits[wait].reason = WaitReason::Timer(None, None);
                    self.notify(wait);
                }
                TimerKind::Release(envelope) => {
                    self.envelopes[envelope].timer = None;
                    self.unlink_unreleased(self.envelopes[envelope].thread, envelope);
                    self.trace_envelope(envelope, Decision::Release);
                    self.arrive(envelope);
                }
                TimerKind::Late(envelope) => {
                    self.envelopes[envelope].timer = None;
                    self.become_late(envelope);
                }
                TimerKind::Cycles => drop(self.check_deadlocks()),
            }
        }
        if self.policy.alarm <= self.now {
            self.policy.fire_alarm(self.now);
            self.run_queue.note_change();
        }
        self.wake_hints.is_wake_immediate |= self.changes() != changes;
    }

    /// Begins a sleep until `at`, or renews the waker of `wait`. `sleeper` is the running thread
    /// that asks, if one does.
    pub(crate) fn sleep(
        &mut self,
        at: Time,
        wait: Option<WaitId>,
        wake: Wake,
        sleeper: Option<ThreadId>,
    ) -> WaitId {
        let id = wait.unwrap_or_else(|| {
            let id = self.waits.insert(WaitEntry::new(None, WaitReason::Plain));
            let wake_hints = self.wake_hints;
            self.waits[id].reason =
                WaitReason::Timer(Some(self.set_timer(at, TimerKind::Sleep(id))), None);
            // A thread's own timer is of no use to it before its step ends, and a dispatch follows.
            if matches!(wake, Wake::Thread(_)) {
                self.wake_hints = wake_hints;
            }
            id
        });
        if let WaitReason::Timer(_, known) = &mut self.waits[id].reason
            && std::mem::replace(known, sleeper) != sleeper
        {
            self.run_queue.needs_resched = true;
        }
        self.set_wake(id, wake);
        id
    }

    pub(super) fn set_timer(&mut self, at: Time, timer: TimerKind) -> Place {
        self.request_timer_check();
        let serial = self.next_serial();
        self.timers.insert((at, serial), timer)
    }

    /// Wakes every sleeper, since no timer will fire again.
    pub(crate) fn wake_all_sleeps(&mut self) {
        self.wake_sleeps_from(0);
    }

    pub(super) fn wake_sleeps_from(&mut self, start: usize) {
        for index in start..start + PIECE {
            let sleep =
                self.waits.at_mut(index).filter(|it| matches!(it.reason, WaitReason::Timer(..)));
            sleep.and_then(|sleep| sleep.wake.take()).into_iter().for_each(|it| self.use_wake(it));
        }
        if start + PIECE < self.waits.end() {
            self.deferred.push(Deferred::Resume(Job::WakeSleeps(start + PIECE)));
        }
    }
}
