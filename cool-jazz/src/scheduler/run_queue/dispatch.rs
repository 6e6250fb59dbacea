//! How a thread gets onto a processor, and off it.

use sched_policies::{Offer, Pick, ThreadId, Time, Why, host};

use super::processor::{BATCH_SIZE, ProcessorState};
use super::{RunQueue, SLICE_OVER};
use crate::scheduler::resched::FastMode;
use crate::scheduler::threads::{StepOutcome, Tcb, TcbState, Threads};

#[must_use]
pub(in crate::scheduler) enum Picked {
    /// It is on the processor now.
    Thread(ThreadId),
    Nobody,
    /// The policy has to be replaced first.
    Fault,
}

impl RunQueue {
    /// Why the thread on `p`, which is between steps, has to go back among the ready ones.
    #[inline]
    pub(in crate::scheduler) fn reason_to_requeue(
        &mut self,
        threads: &Threads,
        p: usize,
        now: Time,
    ) -> Option<Why> {
        let ProcessorState { running, messages_in_batch, keeps_processor, .. } = self.processors[p];
        let is_batch_over = messages_in_batch >= BATCH_SIZE && !keeps_processor;
        match self.reason_to_yield(threads, p, now) {
            _ if keeps_processor && !threads[running?].is_preemptible => None,
            Some(why) => Some(why),
            None if is_batch_over && self.count > 0 => Some(Why::Yielded),
            None => {
                self.processors[p].messages_in_batch %= BATCH_SIZE;
                None
            }
        }
    }

    /// Asks the policy for a thread for the vacant processor `p`. With `has_blocked`, some thread is
    /// yet to come back from the kernel.
    #[inline]
    pub(in crate::scheduler) fn pick(
        &mut self,
        threads: &mut Threads,
        p: usize,
        has_blocked: bool,
        now: Time,
    ) -> Picked {
        while self.count > 0 && p < self.active {
            if self.policy.is_faulty() {
                self.processors[p].reason = "idle";
                return Picked::Fault;
            }
            let active = self.active;
            let suits = |id| threads.suits(id, p, active);
            let offer = self.offer(p, &suits);
            let Some(pick) = self.policy.pick(&offer, now) else {
                self.note_declined(threads, p, has_blocked);
                if self.policy.is_faulty() {
                    continue;
                }
                break;
            };
            let id = pick.thread;
            if !threads.get(id).is_some_and(|tcb| tcb.record.is_ready) {
                self.policy.record_fault("picked a thread that is not ready");
            } else if !offer.suits(id) {
                self.policy.record_fault("picked a thread that does not suit the offer");
            } else {
                self.assign(p, &mut threads[id], pick, now);
                return Picked::Thread(id);
            }
        }
        self.processors[p].reason = "idle";
        Picked::Nobody
    }

    /// Whether `p` might find a thread, were it idle.
    #[inline]
    pub(in crate::scheduler) fn wants(&self, threads: &Threads, p: usize) -> bool {
        self.count > 0
            && p < self.active
            && self.processors[p].declined_at_chance != self.chances
            && (!self.has_affinities() || self.best_ready(threads, p).is_some())
    }

    /// The thread that the policy would pick for `p`.
    #[inline]
    pub(in crate::scheduler) fn best_ready<'t>(
        &self,
        threads: &'t Threads,
        p: usize,
    ) -> Option<&'t host::Record> {
        let suits = |id| threads.suits(id, p, self.active);
        let best = self.policy.peek(&self.offer(p, &suits))?;
        Some(&threads.get(best)?.record).filter(|best| best.is_ready)
    }

    /// A step of the thread on `p` begins or goes on. It gives the reason for that, unless the thread
    /// has only kept its processor to be polled again.
    #[inline]
    pub(in crate::scheduler) fn begin_step(
        &mut self,
        p: usize,
        takes_message: bool,
    ) -> Option<&'static str> {
        let processor = &mut self.processors[p];
        processor.steps += 1;
        processor.messages_in_batch =
            processor.messages_in_batch.saturating_add(takes_message.into());
        let is_dispatch = !std::mem::take(&mut processor.keeps_processor);
        is_dispatch.then(|| std::mem::replace(&mut processor.reason, "continued"))
    }

    /// The `running` thread is about to end its step and be woken, which is no offer of its processor.
    pub(in crate::scheduler) fn set_keeps_processor(&mut self, running: &Tcb, keeps: bool) {
        self.processors[usize::from(running.processor)].keeps_processor = keeps;
    }

    /// Whether the runtime has asked the step on `p` to end.
    pub(in crate::scheduler) fn is_step_ending(&self, p: usize) -> bool {
        self.processors[p].yield_reason.is_some() || self.processors[p].keeps_processor
    }

    /// The step of the `running` thread has ended. It gives why the thread would go back among the
    /// ready ones, or `None` if it keeps its processor to be polled again.
    #[inline(always)]
    pub(in crate::scheduler) fn end_step(
        &mut self,
        running: &Tcb,
        step: StepOutcome,
        may_stay: bool,
    ) -> Option<Why> {
        let processor = &mut self.processors[usize::from(running.processor)];
        self.resched.request_if(processor.yield_reason.is_some());
        let otherwise = if running.is_yield_forced { Why::Preempted } else { Why::Yielded };
        let why = processor.yield_reason.take().unwrap_or(otherwise);
        processor.keeps_processor &= may_stay
            && running.is_woken
            && matches!(step, StepOutcome::Pending | StepOutcome::Computing);
        (!processor.keeps_processor).then_some(why)
    }

    /// A donor that another processor has taken meanwhile is no reason to go behind one's equals.
    #[inline]
    pub(in crate::scheduler) fn forget_dispatched_donor(&mut self, threads: &Threads, p: usize) {
        let is_ready =
            |donor: &mut ThreadId| threads.get(*donor).is_some_and(|it| it.record.is_ready);
        self.processors[p].donor.take_if(|donor| !is_ready(donor));
    }

    /// Takes the `running` thread off its processor. It gives the reason to enqueue it with, if it
    /// `is_still_ready`.
    #[inline]
    pub(in crate::scheduler) fn vacate(
        &mut self,
        running: &mut Tcb,
        is_still_ready: bool,
        mut why: Why,
        now: Time,
    ) -> Why {
        let p = usize::from(running.processor);
        let processor = &mut self.processors[p];
        (processor.running, running.record.is_running) = (None, false);
        processor.reason = match why {
            _ if !is_still_ready => "vacated",
            Why::Preempted => "preemption",
            Why::SliceEnded => "slice",
            _ => "turn",
        };
        // A preempted thread keeps the rest of its slice, or its equals would never get a turn.
        if is_still_ready && why == Why::Preempted {
            let left = processor.slice_end.as_nanos().saturating_sub(now.as_nanos());
            running.slice_left =
                if left == 0 { SLICE_OVER } else { u32::try_from(left).unwrap_or(0) };
            why = if processor.donor.is_some() { Why::Yielded } else { why };
        }
        if self.policy.is_timed() || processor.has_run_long(now, self.is_simulated) {
            self.policy.ran(
                &running.record,
                &host::run(now - processor.since, is_still_ready),
                now,
            );
        }
        match self.fast_processor() == Some(p) {
            true => self.chances += 1,
            false => self.note_chance(),
        }
        why
    }

    /// The processors with no thread have found nothing to do.
    pub(in crate::scheduler) fn note_idle_processors(&mut self) {
        let empty = self.processors.iter_mut().filter(|it| it.running.is_none());
        empty.for_each(|processor| processor.reason = "idle");
    }

    /// Puts the thread that the policy has picked on processor `p`.
    #[inline(always)]
    pub(super) fn assign(
        &mut self,
        p: usize,
        tcb: &mut Tcb,
        pick: Pick,
        now: Time,
    ) -> &mut ProcessorState {
        self.leave(tcb, TcbState::Running);
        tcb.processor = p as u16;
        let slice_nanos = match std::mem::take(&mut tcb.slice_left) {
            0 | SLICE_OVER => pick.slice_nanos(),
            _ if pick.is_afresh => pick.slice_nanos(),
            left => pick.slice_nanos().min(left.into()),
        };
        let processor = &mut self.processors[p];
        (processor.running, processor.yield_reason, processor.donor) =
            (Some(pick.thread), None, None);
        (processor.checked_at_change, processor.messages_in_batch) = (self.changes, 0);
        processor.keeps_processor = false;
        (processor.since, processor.is_slice_among_equals) = (now, pick.is_among_equals);
        processor.slice_end = Time::from_nanos(now.as_nanos().saturating_add(slice_nanos));
        let is_foreseen = |fast_mode: FastMode| {
            usize::from(fast_mode.processor) == p
                && processor.slice_end >= processor.planned
                && (fast_mode.may_wait || self.count == 0)
        };
        if !self.resched.fast_mode().is_some_and(is_foreseen) {
            self.resched.request_in_full();
        }
        processor
    }

    #[inline]
    fn offer<'a>(&self, p: usize, suits: &'a dyn Fn(ThreadId) -> bool) -> Offer<'a> {
        host::offer(p, self.active, self.has_affinities().then_some(suits))
    }

    #[cold]
    fn note_declined(&mut self, threads: &Threads, p: usize, has_blocked: bool) {
        self.processors[p].declined_at_chance = self.chances;
        let is_left_idle =
            |p: usize| self.processors[p].running.is_none() && !self.wants(threads, p);
        if self.policy.alarm() == Time::NEVER
            && !(has_blocked || self.is_changing_policy)
            && (0..self.processors.len()).all(is_left_idle)
        {
            self.policy.record_fault("left ready threads stranded, with no alarm set");
        }
    }
}
