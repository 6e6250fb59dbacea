//! Taking a processor from a thread in the middle of a step: when, and from whom.

use sched_policies::{ThreadId, Time, Why};

use crate::mailbox_rules::Late;
use crate::scheduler::Scheduler;
use crate::scheduler::processor::ProcessorState;
use crate::scheduler::threads::{Eligible, GraphLink, TcbState};
use crate::scheduler::timers::TimerKind;
use crate::scheduler::waits::Wake;

/// After this many timers that concern nobody, the next is assumed to, which bounds the search.
const MAX_TIMERS_SEARCHED: u32 = 32;

impl Scheduler {
    /// When some thread first waits for a processor, were none to become free.
    #[inline]
    pub(crate) fn work_waits_from(&self) -> Time {
        if self.run_queue.count > 0 { Time::ZERO } else { self.next_timer() }
    }

    /// Tells `publish` when each processor must be taken from its thread, unless the step has ended
    /// by then, and since when that thread has had it, unless its steps are short. It is only ever
    /// for a thread that could preempt it, an alarm, or a slice.
    pub(crate) fn plan_interruptions(
        &mut self,
        with_slices: bool,
        mut publish: impl FnMut(usize, Time, Option<Time>),
    ) {
        let waits_from = self.work_waits_from();
        let victim = self.outranked();
        let least_urgent = if self.has_timers() { self.least_urgent(|_, _| true) } else { None };
        for p in 0..self.processors.len() {
            let mut due = Time::NEVER;
            if victim == Some(p) {
                due = Time::ZERO;
            } else if self.can_interrupt(p) {
                let processor = &self.processors[p];
                // Among short steps it is cheaper to assume a contest than to keep asking.
                let is_any_contest =
                    !processor.is_slice_among_equals || processor.has_short_steps();
                if with_slices && (is_any_contest || self.is_slice_contested(p)) {
                    due = processor.slice_end.max(waits_from);
                }
                let is_exposed = self.threads_with_affinity > 0 || self.is_inheriting(p);
                if least_urgent == Some(p) || (least_urgent.is_some() && is_exposed) {
                    due = due.min(self.earliest_preemption(p, with_slices));
                }
            }
            let processor = &mut self.processors[p];
            processor.planned = due;
            publish(p, due, (!processor.has_short_steps()).then_some(processor.since));
        }
    }

    /// The last plan is no longer in force.
    pub(crate) fn invalidate_plan(&mut self) {
        self.processors.iter_mut().for_each(|processor| processor.planned = Time::ZERO);
    }

    /// Whether a plan made a few short steps ago will still do. It was for a slice that has since
    /// been replaced by a later one, so at worst one slice ends a little early.
    #[inline]
    pub(crate) fn is_plan_valid(&self) -> bool {
        let next_timer = self.next_timer();
        let is_covered = |p: &ProcessorState| {
            let is_checked =
                p.checked_at_change == self.run_queue.changes || p.yield_reason.is_some();
            let is_for_no_timer = p.planned < next_timer || next_timer == Time::NEVER;
            is_checked && is_for_no_timer && self.now < p.planned && p.planned <= p.slice_end
        };
        let is_retired = |p: &ProcessorState| p.running.is_none() && p.planned == Time::NEVER;
        let (active, beyond) = self.processors.split_at(self.active);
        active.iter().all(is_covered) && beyond.iter().all(is_retired)
    }

    /// The processor whose thread should yield now, and why.
    pub(crate) fn victim(&mut self) -> Option<(usize, Why)> {
        let p = self.least_urgent(|this, p| this.reason_to_yield(p).is_some())?;
        Some((p, self.reason_to_yield(p)?))
    }

    /// When the thread on `p` must next yield for the end of its slice.
    pub(crate) fn contested_slice_end(&self, p: usize) -> Time {
        let is_contested = self.can_interrupt(p) && self.is_slice_contested(p);
        if is_contested { self.processors[p].slice_end } else { Time::NEVER }
    }

    #[inline]
    fn can_interrupt(&self, p: usize) -> bool {
        self.processors[p].running.is_some_and(|id| self.threads[id].is_preemptible)
    }

    fn is_inheriting(&self, p: usize) -> bool {
        self.running(p).is_some_and(|id| self.threads[id].record.view().donor().is_some())
    }

    #[inline]
    fn outranked(&mut self) -> Option<usize> {
        let changes = self.run_queue.changes;
        let is_checked = |p: &ProcessorState| p.checked_at_change == changes;
        // One that has been told to yield at an await is about to do so by itself.
        if self.processors.iter().all(is_checked) || self.is_any_yielding() {
            return None;
        }
        self.least_urgent(|this, p| {
            this.reason_to_yield(p) == Some(Why::Preempted) && this.is_needed_from(p)
        })
    }

    #[inline]
    pub(super) fn is_any_yielding(&self) -> bool {
        self.processors
            .iter()
            .any(|p| p.yield_reason == Some(Why::Preempted) && p.running.is_some())
    }

    /// Whether only taking `p` will do, given that its thread is outranked.
    pub(super) fn is_needed_from(&self, p: usize) -> bool {
        p >= self.active || self.is_misplaced(p) || !self.has_idle_alternative(p)
    }

    /// Whether an idle processor may take the thread that outranks the one on `p`.
    fn has_idle_alternative(&self, p: usize) -> bool {
        let Some(preemptor) = self.best_ready(p) else { return false };
        let suits = |q| self.threads.suits(preemptor.id, q, self.active, Eligible::All);
        (0..self.active).any(|q| self.running(q).is_none() && suits(q))
    }

    /// Of the processors that can be interrupted and pass `test`, the one whose thread the policy
    /// would have the others preempt.
    pub(super) fn least_urgent(
        &mut self,
        mut test: impl FnMut(&mut Self, usize) -> bool,
    ) -> Option<usize> {
        let mut least_urgent: Option<(usize, ThreadId)> = None;
        for p in 0..self.processors.len() {
            let Some(id) = self.processors[p].running else { continue };
            if !self.can_interrupt(p) || !test(self, p) {
                continue;
            }
            let record = |id: ThreadId| &self.threads[id].record;
            let is_less_urgent =
                |(_, other)| self.policy.preempts(record(other), record(id), self.now);
            if p >= self.active || least_urgent.is_none_or(is_less_urgent) {
                least_urgent = Some((p, id));
            }
        }
        least_urgent.map(|(p, _)| p)
    }

    /// When a timer could first have the thread on `p` preempted, or its slice ended.
    pub(super) fn earliest_preemption(&mut self, p: usize, with_slices: bool) -> Time {
        let Some(running) = self.processors[p].running else { return Time::NEVER };
        let is_inheriting = self.is_inheriting(p);
        let Scheduler { timers, threads, envelopes, waits, policy, run_queue, .. } = self;
        let (mut searched, mut first_equal) = (0, Time::NEVER);
        let first = timers.first_where(|(at, _), timer| {
            searched += 1;
            let (id, urgency) = match timer {
                _ if searched > MAX_TIMERS_SEARCHED => return true,
                TimerKind::Cycles => return false,
                TimerKind::Release(envelope) => {
                    let (id, urgency) = (envelopes[envelope].thread, envelopes[envelope].urgency);
                    let inherited = threads[id].record.urgency;
                    let is_boosted =
                        threads[id].link != GraphLink::None && inherited.outranks(urgency);
                    (id, if is_boosted { inherited } else { urgency })
                }
                TimerKind::Sleep(wait) => {
                    // Nothing is known of a sleeper outside the runtime, and it must be woken.
                    let Some(sleeper) = waits[wait].sleeper() else { return true };
                    let has_left = |state| {
                        matches!(state, TcbState::Idle | TcbState::Ended | TcbState::Vacant)
                    };
                    match threads.get(sleeper).filter(|tcb| !has_left(tcb.state)) {
                        Some(tcb) => (tcb.record.id, tcb.record.urgency),
                        // A combinator may have been handed on with the sleep in it.
                        None => return matches!(waits[wait].wake, Some(Wake::Foreign(_))),
                    }
                }
                TimerKind::Late(envelope) => {
                    let tcb = &threads[envelopes[envelope].thread];
                    let (is_running, is_linked) =
                        (tcb.state == TcbState::Running, tcb.link != GraphLink::None);
                    // Dropping the message or the thread frees whoever waits for that.
                    let may_free = tcb.mailbox.late != Late::Demote;
                    let may_fall = (is_running || is_linked) && run_queue.count > 0;
                    if may_fall || (may_free && is_running && is_linked) {
                        return true;
                    } else if !may_free {
                        return false;
                    }
                    (tcb.record.id, tcb.record.urgency)
                }
            };
            // It needs no other processor while it has one, and there is a new plan when it leaves that.
            if threads[id].state == TcbState::Running {
                return false;
            }
            let is_equal = urgency == threads[running].record.urgency;
            if is_equal && is_inheriting && threads[id].link != GraphLink::None {
                return true;
            }
            if with_slices && is_equal {
                first_equal = first_equal.min(at);
            }
            // The policy is shown the thread as it will be then.
            let present = std::mem::replace(&mut threads[id].record.urgency, urgency);
            let would_preempt = policy.preempts(&threads[id].record, &threads[running].record, at);
            threads[id].record.urgency = present;
            would_preempt
        });
        let first = first.map_or(Time::NEVER, |place| self.timers.get(place).0.0);
        first.min(self.policy.alarm).min(first_equal.max(self.processors[p].slice_end))
    }
}
