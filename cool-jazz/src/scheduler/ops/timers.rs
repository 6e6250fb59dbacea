//! Setting timers, and firing them.
//!
//! They fire in order of time. When more than a piece is due, the most urgent go first, and a processor
//! leaves those that are less urgent than its own work, except for one piece in each [`BACKLOG_PERIOD`].
//! The policy may want those all the same, and must get to see them.

use std::time::Duration;

use cool_jazz_collections::Place;
use sched_policies::{ThreadId, Time};

use crate::scheduler::Scheduler;
use crate::scheduler::deferred::{Deferred, Job, PIECE};
use crate::scheduler::ids::WaitId;
use crate::scheduler::threads::{GraphLink, TcbState};
use crate::scheduler::timers::{FIRST_RANK, LAST_RANK, OwnerId, Rank, TimerKind};
use crate::scheduler::waits::{WaitReason, Wake};

pub(super) const BACKLOG_PERIOD: Duration = Duration::from_millis(1);

impl Scheduler {
    /// When the next timer, or the policy's alarm, is due.
    #[inline]
    pub(crate) fn next_timer(&self) -> Time {
        self.timers.next().min(self.run_queue.policy().alarm())
    }

    #[inline]
    pub(super) fn has_timers(&self) -> bool {
        !self.timers.is_empty() || self.run_queue.policy().alarm() != Time::NEVER
    }

    /// Fires those that are due by the time last told, or a piece of them.
    pub(crate) fn fire_timers(&mut self) {
        self.fire_timers_down_to(|_| LAST_RANK);
    }

    /// As [`Scheduler::fire_timers`], for processor `p`, which has work of its own to go on with.
    pub(crate) fn fire_timers_for(&mut self, p: usize) {
        self.fire_timers_down_to(|this| {
            let running = this.running(p).map(|id| &this.threads[id].record);
            let next = running.or_else(|| this.run_queue.best_ready(&this.threads, p));
            next.map_or(LAST_RANK, |next| next.urgency.sort_key())
        });
    }

    /// Whether some are due by the time last told, as a backlog leaves them.
    #[inline]
    pub(crate) fn has_due_timers(&self) -> bool {
        self.timers.next() <= self.now
    }

    /// Fires a piece of the timers of `id` that a backlog has left due, so that it is given no message
    /// that has expired. True if there are more.
    #[inline]
    pub(super) fn fire_own_timers(&mut self, id: ThreadId) -> bool {
        self.has_due_timers()
            && self.threads[id].timers.is_some_and(|owner| {
                !self.fire_piece(|this| this.timers.first_due_of(owner, this.now))
            })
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
            let id = self.waits.begin(None, WaitReason::Timer(None, sleeper));
            let hints = self.run_queue.resched().hints();
            self.waits[id].reason =
                WaitReason::Timer(Some(self.set_timer(at, TimerKind::Sleep(id))), sleeper);
            // A step that has lost its processor is followed by no dispatch.
            let is_running =
                |thread| self.threads.get(thread).is_some_and(|it| it.state == TcbState::Running);
            if matches!(wake, Wake::Thread(_)) && sleeper.is_some_and(is_running) {
                self.run_queue.resched_mut().restore_hints(hints);
            }
            id
        });
        if let WaitReason::Timer(Some(place), known) = &mut self.waits[id].reason
            && std::mem::replace(known, sleeper) != sleeper
        {
            let (place, owner) = (*place, self.rank_and_owner(TimerKind::Sleep(id)));
            self.timers.change_owner(place, owner, self.run_queue.resched_mut());
        }
        self.set_wake(id, wake);
        id
    }

    /// An envelope has been ranked by now.
    pub(super) fn set_timer(&mut self, at: Time, kind: TimerKind) -> Place {
        let owner = self.rank_and_owner(kind);
        self.timers.insert((at, kind), owner, self.run_queue.resched_mut())
    }

    pub(super) fn cancel_timer(&mut self, place: Place) {
        self.timers.remove(place, self.run_queue.resched_mut());
    }

    /// Whether a timer is set that may end a wait of `id`.
    pub(super) fn may_time_out(&self, id: ThreadId) -> bool {
        self.threads[id]
            .timers
            .is_some_and(|it| self.timers.has_sleeps(it) || self.timers.has_lates(it))
    }

    /// The urgency or the state of `id`, which is the `owner` of timers, may have changed.
    #[inline(never)]
    pub(super) fn rerank_timers(&mut self, id: ThreadId, owner: OwnerId) {
        let tcb = &self.threads[id];
        let rank = match tcb.state {
            // A combinator may have been handed on with the sleep in it.
            TcbState::Idle if self.timers.has_sleeps(owner) => FIRST_RANK,
            TcbState::Idle if tcb.link == GraphLink::None => LAST_RANK,
            _ => tcb.record.urgency.sort_key(),
        };
        self.timers.rerank_owner(owner, rank, self.run_queue.resched_mut());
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

    fn rank_and_owner(&mut self, kind: TimerKind) -> (Rank, Option<OwnerId>) {
        let (rank, thread) = match kind {
            TimerKind::Cycles => return (LAST_RANK, None),
            TimerKind::Release(id) | TimerKind::Late(id) => {
                (self.mailboxes[id].urgency().sort_key(), self.mailboxes[id].thread())
            }
            TimerKind::Sleep(wait) => match self.waits[wait].sleeper() {
                Some(sleeper) => (LAST_RANK, sleeper),
                // Nothing is known of a sleeper outside the runtime, and it must be woken.
                None => return (FIRST_RANK, None),
            },
        };
        let owner = *self.threads[thread].timers.get_or_insert_with(|| self.timers.add_owner());
        self.rerank_timers(thread, owner);
        (rank, Some(owner))
    }

    #[inline]
    fn fire_timers_down_to(&mut self, least: impl Fn(&Self) -> Rank) {
        if self.next_timer() > self.now {
            return;
        }
        let (changes, now) = (self.changes(), self.now);
        let is_in_order =
            self.timers.behind_since().is_none_or(|since| now >= since + BACKLOG_PERIOD);
        if !(is_in_order && self.fire_piece(|this| this.timers.first_due(now))) {
            let least = least(self);
            self.fire_piece(|this| {
                Some(this.timers.most_urgent_due(now).filter(|it| it.1 <= least)?.0)
            });
        }
        self.timers.end_round(now, is_in_order);
        self.run_queue.fire_alarm_if_due(now);
        if self.changes() != changes {
            self.request_immediate_wake();
        }
    }

    /// True if `next` has run out.
    #[inline(never)]
    fn fire_piece(&mut self, next: impl Fn(&Self) -> Option<Place>) -> bool {
        for _ in 0..PIECE {
            let Some(place) = next(self) else { return true };
            self.fire(place);
        }
        next(self).is_none()
    }

    fn fire(&mut self, place: Place) {
        match self.timers.remove(place, self.run_queue.resched_mut()) {
            (due, TimerKind::Sleep(wait)) => {
                self.trace_alarm(wait, due);
                self.waits[wait].reason = WaitReason::Timer(None, None);
                self.notify(wait);
            }
            (_, TimerKind::Release(envelope)) => self.release_message(envelope),
            (_, TimerKind::Late(envelope)) => self.become_late(envelope),
            (_, TimerKind::Cycles) => self.on_deadlock_timer(),
        }
    }
}
