//! How an envelope joins its mailbox, and what follows for its thread.

use sched_policies::{Time, Why};

use crate::mailbox_rules::Late;
use crate::scheduler::Scheduler;
use crate::scheduler::envelope::{Envelope, EnvelopeState, link_behind};
use crate::scheduler::ids::EnvelopeId;
use crate::scheduler::threads::TcbState;
use crate::scheduler::timers::TimerKind;

impl Scheduler {
    /// Sends an unlinked envelope to its mailbox, now or at its release time.
    #[inline(always)]
    pub(super) fn submit(&mut self, id: EnvelopeId) {
        match self.envelopes[id].constraint.release() {
            // Behind any timer that is due earlier and has yet to fire, to keep release order.
            Some(at) if at > self.now || self.next_timer() <= at => self.hold_until(id, at),
            _ => self.arrive(id),
        }
    }

    #[inline(never)]
    fn hold_until(&mut self, id: EnvelopeId, at: Time) {
        // Its urgency decides whether the timer may interrupt a handler.
        self.rank(id);
        let timer = self.set_timer(at, TimerKind::Release(id));
        let envelope = &mut self.envelopes[id];
        (envelope.state, envelope.timer) = (EnvelopeState::Unreleased, Some(timer));
        let thread = envelope.thread;
        self.link_unreleased(thread, id);
    }

    /// Puts an unlinked envelope at the back of its mailbox.
    pub(super) fn arrive(&mut self, id: EnvelopeId) {
        let (serial, envelope) = (self.next_serial(), &mut self.envelopes[id]);
        let tcb = &mut self.threads[envelope.thread];
        let urgency = self.run_queue.policy().rank(&tcb.record, &envelope.constraint);
        let prev = envelope.append(id, tcb, (urgency, serial));
        let is_peak = link_behind(&mut self.envelopes, prev, id, urgency);
        self.after_arrival(id, is_peak);
    }

    /// Does what follows from an envelope's being at the back of its mailbox.
    #[inline(never)]
    pub(super) fn after_arrival(&mut self, id: EnvelopeId, is_peak: bool) {
        let Envelope { thread, urgency, prev, is_evictable, .. } = self.envelopes[id];
        let tcb = &mut self.threads[thread];
        // With no other message, current or queued, the thread's urgency was only its profile's.
        let sets_urgency = urgency.outranks(tcb.record.urgency)
            || (tcb.current_message.is_none() && prev.is_none());
        let is_plain = tcb.mailbox.extras.is_none() && tcb.mailbox.late == Late::Keep;
        let changes_urgency = sets_urgency && urgency != tcb.record.urgency;
        let affects_donations =
            tcb.link.is_affected_by_arrival(changes_urgency, is_peak || prev.is_none());
        if is_peak || is_evictable || !is_plain || affects_donations {
            self.arrive_slow(id, sets_urgency || affects_donations);
        } else if tcb.state == TcbState::Idle {
            tcb.record.urgency = urgency;
            self.make_ready(thread, Why::Woken);
        } else if sets_urgency {
            self.set_urgency(thread, urgency);
        }
    }

    /// The rest of an arrival, for an envelope that is more than the next in a list.
    #[inline(never)]
    fn arrive_slow(&mut self, id: EnvelopeId, may_set_urgency: bool) {
        let thread = self.envelopes[id].thread;
        self.index_if_peak(id);
        self.add_evictable(id);
        self.order_arrival(id);
        self.watch_deadline(id);
        if may_set_urgency {
            self.update_urgency(thread);
        }
        self.wake_receiver(thread);
        self.act_if_late(id);
    }
}
