//! The plan of when each processor is to be taken from its thread.

use std::time::Duration;

use sched_policies::{Constraint, ThreadId, Time, Urgency, Why};

use super::timers::BACKLOG_PERIOD;
use crate::mailbox_rules::Late;
use crate::scheduler::Scheduler;
use crate::scheduler::threads::{GraphLink, TcbState};
use crate::scheduler::timers::TimerKind;
use crate::scheduler::waits::Wake;

/// The policy is asked about this many timers. The later ones are judged by their urgency alone.
const MAX_TIMERS_ASKED: usize = 32;

/// A slice runs on if a timer is due so soon after it, which would otherwise find a switch under way.
const SLICE_SLACK: Duration = Duration::from_micros(250);

/// What a timer may mean for a running thread.
enum Threat {
    None,
    Certain,
    /// This thread may become ready, with this urgency.
    From(ThreadId, Urgency),
}

impl Scheduler {
    /// When some thread first waits for a processor, were none to become free.
    #[inline]
    pub(crate) fn work_waits_from(&self) -> Time {
        if self.ready_count() > 0 { Time::ZERO } else { self.next_timer() }
    }

    /// Tells `publish` when each processor must be taken from its thread, unless the step has ended
    /// by then, and since when that thread has had it, unless its steps are short. It is only ever
    /// for a thread that could preempt it, an alarm, or a slice. The `caller` is the processor that asks, in real time.
    pub(crate) fn plan_interruptions(
        &mut self,
        (with_slices, caller): (bool, Option<usize>),
        mut publish: impl FnMut(usize, Time, Option<Time>),
    ) {
        let waits_from = self.work_waits_from();
        let victim = self.run_queue.outranked(&self.threads, self.now);
        let least_urgent = if self.has_timers() { self.least_urgent() } else { None };
        let first = least_urgent.map_or(Time::NEVER, |p| self.earliest_preemption(p, with_slices));
        // The policy may not tell them apart, and yet this one yields first to an equal or a donor.
        let next_to_yield = least_urgent.and_then(|_| self.run_queue.next_to_yield(&self.threads));
        for p in 0..self.known_processors() {
            let mut due = Time::NEVER;
            if victim == Some(p) {
                due = self.run_queue.spared_until(&self.threads, p, caller == Some(p));
                due = if due > self.now {
                    due.min(self.earliest_preemption(p, false))
                } else {
                    Time::ZERO
                };
            } else if self.run_queue.can_interrupt(&self.threads, p) {
                let is_exposed = || self.has_affinities() || self.is_inheriting(p);
                if least_urgent == Some(p) {
                    due = first;
                } else if least_urgent.is_some() && is_exposed() {
                    due = self.earliest_preemption(p, with_slices);
                } else if next_to_yield == Some(p) {
                    // There is a new plan when the first is due.
                    due = Some(self.earliest_preemption(p, with_slices))
                        .filter(|&it| it < first)
                        .unwrap_or(due);
                }
                if with_slices {
                    let slice_end = self.run_queue.planned_slice_end(&self.threads, p, waits_from);
                    if self.is_simulated || due - slice_end > SLICE_SLACK {
                        due = due.min(slice_end);
                    }
                }
            }
            publish(p, due, self.run_queue.plan(p, due));
        }
    }

    /// Has threads that take turns among equals run for at least so long.
    pub(crate) fn set_shortest_run(&mut self, run: Duration) {
        self.run_queue.shortest_run = run;
    }

    /// The last plan is no longer in force.
    pub(crate) fn invalidate_plan(&mut self) {
        self.run_queue.invalidate_plan();
    }

    #[inline]
    pub(crate) fn is_plan_valid(&self) -> bool {
        self.run_queue.is_plan_valid(self.next_timer(), self.now)
    }

    /// Whether some processor has to be taken from its thread even if no other wants it.
    #[inline]
    pub(crate) fn must_clear_a_processor(&mut self) -> bool {
        self.run_queue.must_clear_a_processor(&self.threads)
    }

    /// Of the processors that are due, the one whose thread should yield now, and why.
    pub(crate) fn victim(&mut self, is_due: impl Fn(usize) -> bool) -> Option<(usize, Why)> {
        let (threads, now) = (&self.threads, self.now);
        let p = self.run_queue.least_urgent(threads, now, |it, p| {
            is_due(p) && it.reason_to_yield(threads, p, now).is_some()
        })?;
        Some((p, self.reason_to_yield(p)?))
    }

    /// When the thread on `p` must next yield for the end of its slice.
    pub(crate) fn contested_slice_end(&self, p: usize) -> Time {
        self.run_queue.contested_slice_end(&self.threads, p)
    }

    /// Whether a debug build can compare the cached decisions with fresh ones.
    pub(crate) fn can_be_checked(&self) -> bool {
        self.run_queue.can_be_checked() && !self.is_shut_down
    }

    pub(crate) fn check_decisions(&self) {
        self.run_queue.check(&self.threads, self.now);
    }

    /// When `p` must be taken from its thread at the latest, by no cache and with no regard to slices.
    pub(crate) fn latest_interruption(&mut self, p: usize) -> Time {
        if self.run_queue.is_any_yielding() {
            Time::NEVER
        } else if self.run_queue.outranked_afresh(&self.threads, self.now) == Some(p) {
            Time::ZERO
        } else if self.least_urgent() == Some(p) {
            self.search_timers(p, false).0
        } else {
            Time::NEVER
        }
    }

    fn least_urgent(&mut self) -> Option<usize> {
        self.run_queue.least_urgent(&self.threads, self.now, |_, _| true)
    }

    fn is_inheriting(&self, p: usize) -> bool {
        self.running(p).is_some_and(|id| self.threads[id].record.view().donor().is_some())
    }

    /// When a timer could first have the thread on `p` preempted, or its slice ended.
    fn earliest_preemption(&mut self, p: usize, with_slices: bool) -> Time {
        let (found, unasked_from) = self.search_timers(p, with_slices);
        let Some(running) = self.running(p).filter(|_| unasked_from < found) else { return found };
        let tcb = &self.threads[running];
        let rank = tcb.record.urgency.sort_key();
        let mut equal = self.timers.next_urgent(|it| it <= rank);
        // An equal matters before the end of the slice only if it can take this thread's urgency away.
        if !(self.is_inheriting(p) || tcb.timers.is_some_and(|it| self.timers.has_lates(it))) {
            let slice_end = self.run_queue.processors()[p].slice_end();
            equal = if with_slices { equal.max(slice_end) } else { Time::NEVER };
        }
        // A policy may preempt for a thread that is less urgent, so those wait only for so long.
        let any = if self.is_simulated { self.now } else { self.now + BACKLOG_PERIOD };
        found.min(self.timers.next_urgent(|it| it < rank).min(equal).min(any).max(unasked_from))
    }

    /// As [`Scheduler::earliest_preemption`], among the first timers. It also gives the time of the next
    /// one, if it has not got to the end.
    fn search_timers(&mut self, p: usize, with_slices: bool) -> (Time, Time) {
        let Some(running) = self.running(p) else { return (Time::NEVER, Time::NEVER) };
        let (is_inheriting, policy) = (self.is_inheriting(p), self.run_queue.policy());
        let mut found = policy.alarm();
        for (count, (at, kind)) in self.timers.in_order().enumerate() {
            if count == MAX_TIMERS_ASKED || at >= found {
                return (found, at);
            }
            let (id, urgency) = match self.threat_of(kind, running) {
                Threat::None => continue,
                Threat::Certain => return (at, Time::NEVER),
                Threat::From(id, urgency) => (id, urgency),
            };
            // It needs no other processor while it has one, and there is a new plan when it leaves that.
            if self.threads[id].state == TcbState::Running {
                continue;
            }
            let is_equal = urgency == self.threads[running].record.urgency;
            // The policy is shown the thread as it will be then.
            let present = std::mem::replace(&mut self.threads[id].record.urgency, urgency);
            let would_preempt =
                policy.preempts(&self.threads[id].record, &self.threads[running].record, at);
            if with_slices && (is_equal || self.run_queue.processors()[p].is_slice_among_equals()) {
                let rival = &self.threads[id].record;
                found = found.min(at.max(self.run_queue.contested_by(&self.threads, p, rival)));
            }
            self.threads[id].record.urgency = present;
            // A rise may be passed on and wake a donor, to which a running thread yields under any policy.
            // And one that keeps time may answer from its own records, which do not show the rise yet.
            let may_preempt = urgency != present
                && (policy.is_timed()
                    || matches!(self.threads[id].state, TcbState::Waiting | TcbState::Ready))
                && urgency.outranks(self.threads[running].record.urgency);
            let spared_until = self.run_queue.earliest_turn(p);
            if would_preempt && is_equal && at < spared_until {
                found = found.min(spared_until);
            } else if would_preempt
                || may_preempt
                || (is_equal && is_inheriting && self.threads[id].link != GraphLink::None)
            {
                return (at, Time::NEVER);
            }
        }
        (found, Time::NEVER)
    }

    /// A message can rank below its thread, which then rises if that is dropped.
    fn threat_from(&self, id: ThreadId, urgency: Urgency) -> Threat {
        let tcb = &self.threads[id];
        let own = (tcb.mailbox.late != Late::Keep)
            .then(|| self.run_queue.policy().rank(&tcb.record, &Constraint::NONE));
        Threat::From(id, own.filter(|own| own.outranks(urgency)).unwrap_or(urgency))
    }

    #[inline]
    fn threat_of(&self, kind: TimerKind, running: ThreadId) -> Threat {
        match kind {
            TimerKind::Cycles => Threat::None,
            TimerKind::Release(envelope) => {
                let (id, urgency) =
                    (self.mailboxes[envelope].thread(), self.mailboxes[envelope].urgency());
                let tcb = &self.threads[id];
                // It may expire at once, and so free whoever waits for that.
                if tcb.state == TcbState::Running
                    && tcb.link != GraphLink::None
                    && tcb.mailbox.late != Late::Keep
                {
                    return Threat::Certain;
                }
                let present = tcb.record.urgency;
                let is_busy = tcb.link != GraphLink::None
                    || matches!(tcb.state, TcbState::Waiting | TcbState::Ready);
                self.threat_from(
                    id,
                    if is_busy && present.outranks(urgency) { present } else { urgency },
                )
            }
            TimerKind::Sleep(wait) => {
                // Nothing is known of a sleeper outside the runtime, and it must be woken.
                let Some(sleeper) = self.waits[wait].sleeper() else { return Threat::Certain };
                let has_left =
                    |state| matches!(state, TcbState::Idle | TcbState::Ended | TcbState::Vacant);
                match self.threads.get(sleeper).filter(|tcb| !has_left(tcb.state)) {
                    Some(tcb) => Threat::From(sleeper, tcb.record.urgency),
                    // A combinator may have been handed on with the sleep in it.
                    None if matches!(self.waits[wait].wake, Some(Wake::Foreign(_))) => {
                        Threat::Certain
                    }
                    None => Threat::None,
                }
            }
            TimerKind::Late(envelope) => {
                let tcb = &self.threads[self.mailboxes[envelope].thread()];
                let (is_running, is_linked) =
                    (tcb.state == TcbState::Running, tcb.link != GraphLink::None);
                // Dropping the message or the thread frees whoever waits for that.
                let may_free = tcb.mailbox.late != Late::Demote;
                let may_fall = (is_running || is_linked) && self.ready_count() > 0;
                // Where the policy looks beyond urgency, a thread may gain by no longer being overdue.
                let other = &self.threads[running].record;
                let may_gain = tcb.state == TcbState::Ready
                    && tcb.record.urgency != other.urgency
                    && self.run_queue.policy().contests_from(&tcb.record, other) != Time::NEVER;
                if may_fall || may_gain || (may_free && is_running && is_linked) {
                    Threat::Certain
                } else if may_free {
                    self.threat_from(tcb.record.id, tcb.record.urgency)
                } else {
                    Threat::None
                }
            }
        }
    }
}
