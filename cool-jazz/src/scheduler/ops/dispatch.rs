//! Which thread each processor runs.

use sched_policies::{Offer, ThreadId, Time, Why, host};

use super::fast_path::Dispatch;
use crate::scheduler::Scheduler;
use crate::scheduler::events::Decision;
use crate::scheduler::ids::ActivationId;
use crate::scheduler::processor::ProcessorState;
use crate::scheduler::threads::{BoxedBody, Eligible, GraphLink, JoinCheck, StepOutcome, TcbState};

/// How many messages a thread may handle in a row before its equals get a turn.
pub(super) const BATCH_SIZE: u32 = 64;

impl Scheduler {
    /// Decides who runs on `p`, which is between steps: its present thread, or the policy's pick.
    #[inline]
    pub(crate) fn choose(&mut self, p: usize, eligible: Eligible) -> Option<ThreadId> {
        if let Some(id) = self.processors[p].running {
            let ProcessorState { messages_in_batch, keeps_processor, .. } = self.processors[p];
            let is_batch_over = messages_in_batch >= BATCH_SIZE && !keeps_processor;
            match self.reason_to_yield(p) {
                _ if keeps_processor && !self.threads[id].is_preemptible => return Some(id),
                Some(why) => self.requeue(p, why),
                None if is_batch_over && self.run_queue.count > 0 => self.requeue(p, Why::Yielded),
                None => {
                    self.processors[p].messages_in_batch %= BATCH_SIZE;
                    return Some(id);
                }
            }
        }
        self.pick(p, eligible)
    }

    /// Starts a step of the thread chosen for `p`. The body goes back by [`Scheduler::end_step`].
    #[inline]
    pub(crate) fn begin_step(&mut self, p: usize, id: ThreadId) -> Dispatch {
        let keeps_processor = self.processors[p].keeps_processor;
        let mut body = self.resume(id);
        let processor = &mut self.processors[p];
        processor.steps += 1;
        let tcb = &mut self.threads[id];
        if std::mem::take(&mut tcb.is_between_messages) && !tcb.must_stop() {
            processor.messages_in_batch = processor.messages_in_batch.saturating_add(1);
            self.deliver_to_body(id, body.as_mut());
        }
        if !keeps_processor {
            self.note_dispatch(p, id);
        } else if self.has_timers() {
            self.request_timer_check();
        }
        let tcb = &self.threads[id];
        let (is_preemptible, has_more) = (tcb.is_preemptible, tcb.mailbox.head.is_some());
        Dispatch { thread: id, body, is_preemptible, has_more }
    }

    /// Starts a step with no decision behind it, as after [`StepOutcome::Computing`].
    #[inline]
    pub(crate) fn resume(&mut self, id: ThreadId) -> BoxedBody {
        let tcb = &mut self.threads[id];
        (tcb.is_woken, tcb.is_mid_step) = (false, true);
        self.processors[usize::from(tcb.processor)].keeps_processor = false;
        let mut body = tcb.body.take().expect("a thread between steps has its body");
        if tcb.must_stop() {
            body.as_mut().terminate();
        }
        body
    }

    /// Takes back a thread. If it has more messages and `may_stay`, it stays on its processor.
    #[inline(always)]
    pub(crate) fn end_step(
        &mut self,
        id: ThreadId,
        body: BoxedBody,
        step: StepOutcome,
        may_stay: bool,
    ) {
        if self.threads[id].join_check != JoinCheck::None {
            self.expire_joins(id, step);
        }
        let tcb = &mut self.threads[id];
        (tcb.body, tcb.is_mid_step) = (Some(body), false);
        // Between steps it can run anywhere again.
        tcb.activation_id = tcb.activation_id.filter(|_| tcb.has_home);
        let mut why = Why::Yielded;
        if tcb.state == TcbState::Running {
            let processor = &mut self.processors[usize::from(tcb.processor)];
            self.run_queue.needs_resched |= processor.yield_reason.is_some();
            why = processor.yield_reason.take().unwrap_or(why);
            processor.keeps_processor &= may_stay
                && tcb.is_woken
                && matches!(step, StepOutcome::Pending | StepOutcome::Computing);
            if processor.keeps_processor {
                return;
            }
        }
        let next = match step {
            StepOutcome::Handled => {
                tcb.is_between_messages = true;
                self.finish_current(id);
                if self.has_messages(id) {
                    self.update_urgency(id);
                    if may_stay {
                        return;
                    }
                    TcbState::Ready
                } else {
                    return self.go_idle(id, why);
                }
            }
            StepOutcome::Exited => TcbState::Ended,
            _ if tcb.is_woken => TcbState::Ready,
            StepOutcome::Pending => TcbState::Waiting,
            StepOutcome::Computing => return,
        };
        self.deschedule(id, next, why);
        if next == TcbState::Ended {
            self.end(id);
        }
    }

    /// `id` has finished its last message.
    #[inline(always)]
    fn go_idle(&mut self, id: ThreadId, why: Why) {
        let tcb = &self.threads[id];
        if tcb.must_stop() {
            self.update_urgency(id);
            return self.deschedule(id, TcbState::Ready, why);
        }
        let is_linked = matches!(tcb.link, GraphLink::Node(_));
        self.deschedule(id, TcbState::Idle, why);
        // Nobody looks at the urgency of an idle thread, unless donations lead through it.
        if is_linked {
            self.update_urgency(id);
        }
    }

    /// Puts the thread on `p` back among the ready ones.
    #[inline]
    pub(crate) fn requeue(&mut self, p: usize, why: Why) {
        if let Some(id) = self.processors[p].running {
            self.deschedule(id, TcbState::Ready, why);
        }
    }

    /// Whether the running thread `id` has something to do besides simulated or real computing.
    pub(crate) fn is_woken(&self, id: ThreadId) -> bool {
        self.threads[id].is_woken
    }

    /// A number that changes when the runnable thread `id` is woken, even between its steps.
    pub(crate) fn wakes(&self, id: ThreadId) -> u16 {
        self.threads[id].wakes
    }

    pub(crate) fn is_between_messages(&self, id: ThreadId) -> bool {
        self.threads[id].is_between_messages
    }

    /// The kernel thread that `id` must run on, if it cannot move.
    #[inline]
    pub(crate) fn activation_id(&self, id: ThreadId) -> Option<ActivationId> {
        self.threads[id].activation_id
    }

    /// Whether `p` might find a thread, were it idle.
    #[inline]
    pub(crate) fn wants(&self, p: usize) -> bool {
        self.run_queue.count > 0
            && p < self.active
            && self.processors[p].declined_at_chance != self.run_queue.chances
            && (self.threads_with_affinity == 0 || self.best_ready(p).is_some())
    }

    /// Takes `id` off its processor, or out of wherever it went on losing it, into state `next`.
    pub(super) fn deschedule(&mut self, id: ThreadId, next: TcbState, mut why: Why) {
        let tcb = &mut self.threads[id];
        if tcb.state == TcbState::Running {
            let processor = &mut self.processors[usize::from(tcb.processor)];
            processor.running = None;
            processor.reason = match why {
                _ if next != TcbState::Ready => "vacated",
                Why::Preempted => "preemption",
                Why::SliceEnded => "slice",
                _ => "turn",
            };
            // A preempted thread keeps the rest of its slice, or its equals would never get a turn.
            if next == TcbState::Ready && why == Why::Preempted {
                let left = processor.slice_end.as_nanos().saturating_sub(self.now.as_nanos());
                tcb.slice_left = u32::try_from(left).unwrap_or(0);
                why = if left == 0 { Why::SliceEnded } else { why };
                why = if processor.donor.is_some() { Why::Yielded } else { why };
            }
            match self.run_queue.is_fast_mode_on(tcb.processor.into()) {
                true => self.run_queue.chances += 1,
                false => self.run_queue.note_chance(),
            }
            if self.policy.is_timed() {
                let run = host::run(self.now - processor.since, next == TcbState::Ready);
                self.policy.ran(&tcb.record, &run, self.now);
            }
        } else {
            self.dequeue_stopped(id);
        }
        let tcb = &mut self.threads[id];
        tcb.state = next;
        if tcb.has_home && !tcb.is_mid_step {
            self.leave_home(id);
        }
        if self.threads[id].is_io_waiter {
            self.update_io_waiter(id);
        }
        if next == TcbState::Ready {
            self.make_ready(id, why);
        } else {
            self.trace(id, None, Decision::Pause);
        }
    }

    #[inline]
    pub(super) fn note_dispatch(&mut self, p: usize, id: ThreadId) {
        let reason = std::mem::replace(&mut self.processors[p].reason, "continued");
        if self.has_timers() {
            self.request_timer_check();
        }
        if self.events.is_on() {
            let envelope = self.threads[id].current_message.or_else(|| self.front(id));
            self.trace(id, envelope, Decision::Dispatch { processor: p, reason });
        }
    }

    #[inline]
    pub(super) fn offer<'a>(
        &self,
        p: usize,
        eligible: Eligible,
        suits: &'a dyn Fn(ThreadId) -> bool,
    ) -> Offer<'a> {
        let is_open = self.threads_with_affinity == 0 && eligible == Eligible::All;
        host::offer(p, self.active, (!is_open).then_some(suits))
    }

    #[inline]
    fn pick(&mut self, p: usize, eligible: Eligible) -> Option<ThreadId> {
        while self.run_queue.count > 0 && p < self.active {
            if self.policy.is_faulty() {
                if self.is_simulated {
                    break;
                }
                self.replace_faulty_policy();
            }
            let (threads, active) = (&self.threads, self.active);
            let suits = |id| threads.suits(id, p, active, eligible);
            let offer = self.offer(p, eligible, &suits);
            let Some(pick) = self.policy.pick(&offer, self.now) else {
                if eligible == Eligible::All {
                    self.note_declined(p);
                }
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
                self.run_queue.assign(
                    (p, &mut self.processors[p]),
                    &mut self.threads[id],
                    pick,
                    self.now,
                );
                self.run_queue.has_passed_over |= eligible == Eligible::WithActivation;
                return Some(id);
            }
        }
        self.processors[p].reason = "idle";
        None
    }

    /// Notes that the processors with no thread have found nothing to do.
    pub(crate) fn note_idle_processors(&mut self) {
        let empty = self.processors.iter_mut().filter(|it| it.running.is_none());
        empty.for_each(|processor| processor.reason = "idle");
    }

    #[cold]
    fn note_declined(&mut self, p: usize) {
        self.processors[p].declined_at_chance = self.run_queue.chances;
        let is_left_idle = |p: usize| self.running(p).is_none() && !self.wants(p);
        if self.policy.alarm == Time::NEVER
            && self.blocked.is_empty()
            && (0..self.processors.len()).all(is_left_idle)
        {
            self.policy.record_fault("left ready threads stranded, with no alarm set");
        }
    }
}
