//! Telling of decisions. Each of these costs one test while nobody wants to know.

use sched_policies::{ThreadId, Time};

use crate::scheduler::Scheduler;
use crate::scheduler::events::Decision;
use crate::scheduler::ids::{EnvelopeId, LinkId, WaitId};
use crate::scheduler::threads::{Tcb, TcbState};
use crate::scheduler::wait_graph::WaitKind;

impl Scheduler {
    #[inline(always)]
    pub(super) fn trace(
        &mut self,
        thread: ThreadId,
        envelope: Option<EnvelopeId>,
        decision: Decision,
    ) {
        if self.events.is_on() {
            self.record(thread, envelope, decision);
        }
    }

    #[inline]
    pub(super) fn trace_envelope(&mut self, envelope: EnvelopeId, decision: Decision) {
        if self.events.is_on() {
            self.record(self.mailboxes[envelope].thread(), Some(envelope), decision);
        }
    }

    /// Tells what becomes of the current message, if there is one.
    #[inline]
    pub(super) fn trace_current(&mut self, thread: ThreadId, decision: Decision) {
        if self.events.is_on() && self.threads[thread].current_message.is_some() {
            self.record(thread, self.threads[thread].current_message, decision);
        }
    }

    #[inline(always)]
    pub(super) fn trace_send(&mut self, sender: ThreadId, to: ThreadId, envelope: EnvelopeId) {
        self.note_origin(Some(sender), &mut None);
        self.trace(to, Some(envelope), Decision::Send);
    }

    /// `thread` has left its processor, and wants none. If it is idle, it has finished its message.
    #[inline(always)]
    pub(super) fn trace_step_end(&mut self, thread: ThreadId) {
        let tcb = &self.threads[thread];
        if let Some(current) = tcb.current_message.filter(|_| tcb.state == TcbState::Idle) {
            self.trace(thread, Some(current), Decision::Finish);
        }
        self.trace(thread, None, Decision::Pause);
    }

    /// A task's constraint is told as a message that it is sent and takes as it starts.
    #[inline]
    pub(super) fn trace_start(&mut self, thread: ThreadId) {
        if self.events.is_on() {
            self.record(thread, None, Decision::Start);
            self.trace_current(thread, Decision::Send);
            self.trace_current(thread, Decision::Take);
        }
    }

    /// A task with no constraint has no message to finish as it returns, but finishes all the same.
    #[inline]
    pub(super) fn trace_return(&mut self, thread: ThreadId) {
        let is_plain_task = |tcb: &Tcb| tcb.current_message.is_none() && !tcb.mailbox.exists();
        if self.events.is_on() && is_plain_task(&self.threads[thread]) {
            self.record(thread, None, Decision::Finish);
        }
    }

    #[inline]
    pub(super) fn trace_alarm(&mut self, sleep: WaitId, due: Time) {
        let is_waiting =
            |&id: &ThreadId| self.threads.get(id).is_some_and(|tcb| tcb.state == TcbState::Waiting);
        if self.events.is_on()
            && let Some(sleeper) = self.waits[sleep].sleeper().filter(is_waiting)
        {
            self.record(sleeper, None, Decision::Alarm { due });
        }
    }

    /// The link `id` of the wait graph is about to go.
    #[inline]
    pub(super) fn trace_unlink(&mut self, id: LinkId) {
        let (from, to, on) = self.graph.ends(id);
        match [from, to].map(|node| self.graph.thread(node)) {
            [Some(waiter), _] => {
                let resource = if on == WaitKind::Lock { to.number() } else { id.number() };
                self.trace(
                    waiter,
                    self.threads[waiter].current_message,
                    Decision::WaitEnded { on, resource },
                );
            }
            [None, Some(holder)] if on == WaitKind::Lock => {
                self.trace(holder, None, Decision::LetGo { resource: from.number() });
            }
            _ => {}
        }
    }

    /// Without optimisation, a copy for each caller would only take stack.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn record(&mut self, thread: ThreadId, envelope: Option<EnvelopeId>, decision: Decision) {
        cold_path();
        let (events, mut view) = self.events_and_view();
        events.record(&mut view, thread, envelope, decision);
    }
}

#[cold]
fn cold_path() {}
