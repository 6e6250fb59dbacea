//! How an envelope joins its mailbox, and what becomes of it if its deadline passes.

use sched_policies::{ThreadId, Time, Urgency, Why};

use crate::mailbox_rules::{Late, Undelivered};
use crate::scheduler::Scheduler;
use crate::scheduler::events::Decision;
use crate::scheduler::ids::EnvelopeId;
use crate::scheduler::mailbox::Pushed;
use crate::scheduler::threads::TcbState;
use crate::scheduler::timers::TimerKind;

impl Scheduler {
    /// Sends an unlinked envelope to its mailbox, now or at its release time.
    #[inline(always)]
    pub(super) fn submit(&mut self, id: EnvelopeId) {
        match self.mailboxes[id].constraint.release() {
            // Behind any timer that is due earlier and has yet to fire, to keep release order.
            Some(at) if at > self.now || self.next_timer() <= at => self.hold_until(id, at),
            _ => self.arrive(id),
        }
    }

    /// The timer for the release of `id` has fired.
    pub(super) fn release_message(&mut self, id: EnvelopeId) {
        self.mailboxes[id].timer = None;
        self.mailbox(self.mailboxes[id].thread()).release(id);
        self.trace_envelope(id, Decision::Release);
        self.arrive(id);
    }

    /// Puts an unlinked envelope at the back of its mailbox.
    pub(super) fn arrive(&mut self, id: EnvelopeId) {
        let envelope = &self.mailboxes[id];
        let tcb = &mut self.threads[envelope.thread()];
        let urgency = self.run_queue.policy().rank(&tcb.record, &envelope.constraint);
        let pushed = self.mailboxes.with(&mut tcb.mailbox, &mut tcb.record).push(id, urgency);
        let thread = tcb.record.id;
        self.after_arrival(thread, (id, urgency), pushed);
    }

    /// Puts an unlinked barrier ahead of all but the barriers.
    #[inline(never)]
    pub(super) fn overtake(&mut self, id: EnvelopeId) {
        let (thread, urgency) = (self.mailboxes[id].thread(), self.urgency_for(id));
        self.mailbox(thread).overtake(id, urgency);
        self.watch_deadline(id);
        self.update_urgency(thread);
        self.wake_receiver(thread);
    }

    /// Does what follows from an envelope's being at the back of the mailbox of `thread`.
    #[inline(never)]
    pub(super) fn after_arrival(
        &mut self,
        thread: ThreadId,
        (id, urgency): (EnvelopeId, Urgency),
        pushed: Pushed,
    ) {
        let tcb = &mut self.threads[thread];
        // With no other message, current or queued, the thread's urgency was only its profile's.
        let sets_urgency = urgency.outranks(tcb.record.urgency)
            || (tcb.current_message.is_none() && pushed == Pushed::First);
        let changes_urgency = sets_urgency && urgency != tcb.record.urgency;
        let affects_donations =
            tcb.link.is_affected_by_arrival(changes_urgency, pushed != Pushed::Behind);
        if !tcb.mailbox.is_plain() || tcb.mailbox.late != Late::Keep || affects_donations {
            self.arrive_slow(id, sets_urgency || affects_donations);
        } else if tcb.state == TcbState::Idle {
            tcb.record.urgency = urgency;
            self.make_ready(thread, Why::Woken);
        } else if sets_urgency {
            self.set_urgency(thread, urgency);
        }
    }

    /// Wakes the thread if it waits for a message and has one.
    pub(super) fn wake_receiver(&mut self, thread: ThreadId) {
        let tcb = &self.threads[thread];
        if tcb.state == TcbState::Idle {
            if tcb.mailbox.head().is_some() {
                self.make_ready(thread, Why::Woken);
            } else if tcb.mailbox.is_exhausted() {
                self.update_urgency(thread);
                self.make_ready(thread, Why::Woken);
            }
        } else if let Some(receiver) = tcb.mailbox.receiver() {
            self.notify(receiver);
        }
    }

    /// Sets a timer for the first instant at which the envelope is late, if its thread cares.
    pub(super) fn watch_deadline(&mut self, id: EnvelopeId) {
        let envelope = &self.mailboxes[id];
        let cares = match self.threads[envelope.thread()].mailbox.late {
            Late::Keep => false,
            Late::Demote => !envelope.is_demoted,
            Late::Expire => envelope.is_droppable(),
            Late::Terminate => true,
        };
        if cares && let Some(deadline) = envelope.constraint.deadline() {
            let late = Time::from_nanos(deadline.as_nanos() + 1);
            self.mailboxes[id].timer = Some(self.set_timer(late, TimerKind::Late(id)));
        }
    }

    /// Applies the lateness rule at once to an envelope that has joined its mailbox late.
    #[inline]
    pub(super) fn act_if_late(&mut self, id: EnvelopeId) {
        let envelope = &self.mailboxes[id];
        if envelope.timer.is_some()
            && envelope.constraint.deadline().is_some_and(|due| due < self.now)
        {
            self.cancel_envelope_timer(id);
            self.become_late(id);
        }
    }

    /// The timer set by [`Scheduler::watch_deadline`] has fired.
    pub(super) fn become_late(&mut self, id: EnvelopeId) {
        let envelope = &mut self.mailboxes[id];
        let thread = envelope.thread();
        envelope.timer = None;
        match self.threads[thread].mailbox.late {
            Late::Expire | Late::Terminate if envelope.is_queued() && envelope.is_droppable() => {
                self.discard(id, Undelivered::Expired);
            }
            Late::Terminate if envelope.is_current() => {
                self.trace(thread, Some(id), Decision::Miss);
                self.terminate(thread);
            }
            Late::Demote => {
                envelope.is_demoted = true;
                self.rank(id);
                self.update_urgency(thread);
            }
            _ => {}
        }
    }

    #[inline(never)]
    fn hold_until(&mut self, id: EnvelopeId, at: Time) {
        // Its urgency decides whether the timer may interrupt a handler.
        self.rank(id);
        self.mailboxes[id].timer = Some(self.set_timer(at, TimerKind::Release(id)));
        let horizon = self.drain_deadline();
        self.mailbox(self.mailboxes[id].thread()).hold(id, at, horizon);
    }

    /// The rest of an arrival, for an envelope that is more than the next in a list.
    #[inline(never)]
    fn arrive_slow(&mut self, id: EnvelopeId, may_set_urgency: bool) {
        let thread = self.mailboxes[id].thread();
        self.report_queue_fault(thread);
        self.watch_deadline(id);
        if may_set_urgency {
            self.update_urgency(thread);
        }
        self.wake_receiver(thread);
        self.act_if_late(id);
    }
}
