//! Which thread each processor runs.

use sched_policies::{ThreadId, Why};

use super::fast_path::Dispatch;
use super::starved::Eligible;
use crate::scheduler::Scheduler;
use crate::scheduler::deferred::PIECE;
use crate::scheduler::events::Decision;
use crate::scheduler::ids::ActivationId;
use crate::scheduler::run_queue::Picked;
use crate::scheduler::threads::{BoxedBody, GraphLink, JoinCheck, StepOutcome, TcbState};

impl Scheduler {
    /// Decides who runs on `p`, which is between steps: its present thread, or the policy's pick. After
    /// a piece of threads that are not `eligible` it gives up, though `p` still [wants](Scheduler::wants) one.
    #[inline]
    pub(crate) fn choose(&mut self, p: usize, eligible: Eligible) -> Option<ThreadId> {
        if self.has_starved() {
            self.release_starved(eligible);
        }
        if let Some(id) = self.running(p) {
            match self.run_queue.reason_to_requeue(&self.threads, p, self.now) {
                Some(why) => self.deschedule(id, TcbState::Ready, why),
                None if self.is_eligible(id, eligible) => return Some(id),
                None => self.deschedule(id, TcbState::Ready, Why::Preempted),
            }
        }
        for _ in 0..PIECE {
            match self.run_queue.pick(&mut self.threads, p, !self.blocked.is_empty(), self.now) {
                Picked::Thread(id) if self.is_eligible(id, eligible) => return Some(id),
                Picked::Thread(id) => self.starve(id),
                Picked::Fault if !self.is_simulated => self.replace_faulty_policy(),
                Picked::Nobody | Picked::Fault => break,
            }
        }
        None
    }

    /// Starts a step of the thread chosen for `p`. The body goes back by [`Scheduler::end_step`].
    #[inline]
    pub(crate) fn begin_step(&mut self, p: usize, id: ThreadId) -> Dispatch {
        let tcb = &mut self.threads[id];
        let takes_message = std::mem::take(&mut tcb.is_between_messages) && !tcb.must_stop();
        let mut body = tcb.begin_step();
        let reason = self.run_queue.begin_step(p, takes_message);
        if takes_message && !self.fire_own_timers(id) {
            self.deliver_to_body(id, body.as_mut());
        }
        self.note_dispatch(p, id, reason);
        let tcb = &self.threads[id];
        let (is_preemptible, has_more) = (tcb.is_preemptible, tcb.mailbox.head().is_some());
        Dispatch { thread: id, body, is_preemptible, has_more }
    }

    /// Starts a step with no decision behind it, as after [`StepOutcome::Computing`].
    #[inline]
    pub(crate) fn resume(&mut self, id: ThreadId) -> BoxedBody {
        let tcb = &mut self.threads[id];
        self.run_queue.set_keeps_processor(tcb, false);
        tcb.begin_step()
    }

    /// Whether `id`, at an await, should let another thread run.
    #[inline(always)]
    pub(crate) fn checkpoint(&mut self, id: ThreadId, p: usize) -> bool {
        let mut yield_reason = self.reason_to_yield(p);
        let tcb = &self.threads[id];
        if (tcb.has_home | tcb.is_told_to_stop) && yield_reason.is_none() {
            yield_reason = match (tcb.must_stop(), tcb.has_home) {
                (true, _) => Some(Why::Preempted),
                (false, true) => self.reason_to_leave_home(id, p),
                (false, false) => None,
            };
        }
        self.run_queue.note_checkpoint(p, yield_reason);
        yield_reason.is_some()
    }

    /// `id` has no processor, and is about to end its step. That is no offer to its equals.
    #[cold]
    pub(crate) fn force_yield(&mut self, id: ThreadId) {
        self.threads[id].is_yield_forced = true;
    }

    /// `id` yields through another executor's waker, so its step may go on, and must still be preempted.
    #[cold]
    pub(crate) fn doubt_yield(&mut self, id: ThreadId) {
        self.processor_of(id).inspect(|&p| self.run_queue.doubt_yield(p));
    }

    /// `id` is about to end its step and be woken, which is no offer of its processor to others.
    pub(crate) fn keep_processor(&mut self, id: ThreadId) {
        match self.threads[id].state {
            TcbState::Running => self.run_queue.set_keeps_processor(&self.threads[id], true),
            _ => self.force_yield(id),
        }
    }

    #[inline(always)]
    pub(super) fn reason_to_yield(&mut self, p: usize) -> Option<Why> {
        self.run_queue.reason_to_yield(&self.threads, p, self.now)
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
        let is_running = tcb.state == TcbState::Running;
        let why = if is_running {
            self.run_queue.end_step(tcb, step, may_stay)
        } else {
            Some(Why::Yielded)
        };
        let Some(why) = why else { return };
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
        let tcb = &mut self.threads[id];
        // One that has been preempted, and has come to an await on a loan, keeps its place among its equals.
        if (tcb.state, next) == (TcbState::Ready, TcbState::Ready) && !tcb.has_home {
            self.note_step_end(id);
            return self.request_timer_check();
        }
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
        if let Some(id) = self.running(p) {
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

    /// Takes `id` off its processor, or out of wherever it went on losing it, into state `next`.
    pub(super) fn deschedule(&mut self, id: ThreadId, next: TcbState, mut why: Why) {
        if why == Why::Preempted
            && let Some(p) = self.processor_of(id)
        {
            self.run_queue.forget_dispatched_donor(&self.threads, p);
        }
        let tcb = &mut self.threads[id];
        if tcb.state == TcbState::Running {
            why = self.run_queue.vacate(tcb, next == TcbState::Ready, why, self.now);
        } else {
            self.dequeue_stopped(id);
        }
        let tcb = &mut self.threads[id];
        tcb.state = next;
        if tcb.has_home && !tcb.is_mid_step {
            self.leave_home(id);
        }
        self.note_step_end(id);
        if next == TcbState::Ready {
            self.make_ready(id, why);
        } else {
            self.trace(id, None, Decision::Pause);
        }
    }

    #[inline(always)]
    fn note_step_end(&mut self, id: ThreadId) {
        let tcb = &mut self.threads[id];
        if tcb.is_io_waiter {
            self.io_waiters.end_step(tcb);
        }
        tcb.timers.inspect(|&owner| self.rerank_timers(id, owner));
    }

    /// A step of `id` begins or goes on. With no `reason`, it has only kept its processor.
    #[inline]
    pub(super) fn note_dispatch(&mut self, p: usize, id: ThreadId, reason: Option<&'static str>) {
        if self.has_timers() {
            self.request_timer_check();
        }
        if let Some(reason) = reason.filter(|_| self.events.is_on()) {
            let envelope = self.threads[id].current_message.or_else(|| self.next_envelope(id));
            self.trace(id, envelope, Decision::Dispatch { processor: p, reason });
        }
    }
}
