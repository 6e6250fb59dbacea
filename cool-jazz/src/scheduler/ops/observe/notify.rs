//! Passes each decision to the observers, and keeps their notes on threads and envelopes in step.

use sched_policies::{ThreadId, Why};

use super::{Observers, RunTime, index_of};
use crate::scheduler::Scheduler;
use crate::scheduler::events::Decision;
use crate::scheduler::ids::EnvelopeId;

impl Scheduler {
    /// Each decision of a hop has code of its own, which makes recording it far cheaper.
    #[inline(always)]
    pub(in crate::scheduler) fn observe(
        &mut self,
        id: ThreadId,
        envelope: Option<EnvelopeId>,
        what: Decision,
    ) {
        match (what, envelope) {
            (Decision::Send, Some(envelope)) => self.observe_send(id, envelope),
            (Decision::Ready(why), _) => self.observe_ready(id, why),
            (Decision::Dispatch { processor, reason }, _) => {
                self.observe_dispatch(id, processor, reason)
            }
            (Decision::Finish, Some(envelope)) => self.observe_finish(id, envelope),
            (Decision::Pause, _) => self.observe_pause(id),
            _ => self.observe_other(id, envelope, what),
        }
    }

    #[cold]
    #[inline(never)]
    fn observe_send(&mut self, id: ThreadId, envelope: EnvelopeId) {
        let Some(mut to) = self.take_observers() else { return };
        self.forget_envelope(&mut to, envelope);
        let since = Some(self.mailboxes[envelope].constraint.release().unwrap_or(self.now));
        let span = to.span.take();
        let info = to.envelopes.at(index_of(envelope));
        (info.since, info.has_missed, info.span) = (since, false, span);
        self.notify_observers(&mut to, id, Some(envelope), Decision::Send);
        to.sender = None;
        self.put_back(to);
    }

    #[cold]
    #[inline(never)]
    fn observe_ready(&mut self, id: ThreadId, why: Why) {
        let Some(mut to) = self.take_observers() else { return };
        self.notify_observers(&mut to, id, None, Decision::Ready(why));
        to.threads.at(id.index()).stop(self.now);
        self.put_back(to);
    }

    #[cold]
    #[inline(never)]
    fn observe_dispatch(&mut self, id: ThreadId, processor: usize, reason: &'static str) {
        let Some(mut to) = self.take_observers() else { return };
        self.notify_observers(&mut to, id, None, Decision::Dispatch { processor, reason });
        to.threads.at(id.index()).running_since.get_or_insert(self.now);
        // A dispatch takes the next message, and has no hook of its own for that.
        if let Some(current) = self.newly_current(&mut to, id) {
            self.notify_observers(&mut to, id, Some(current), Decision::Take);
        }
        self.put_back(to);
    }

    #[cold]
    #[inline(never)]
    fn observe_finish(&mut self, id: ThreadId, envelope: EnvelopeId) {
        // A miss comes first, while the message is still known.
        if self.mailboxes[envelope].constraint.deadline().is_some_and(|due| self.now > due) {
            self.observe_other(id, Some(envelope), Decision::Miss);
        }
        let Some(mut to) = self.take_observers() else { return };
        self.notify_observers(&mut to, id, Some(envelope), Decision::Finish);
        self.forget_envelope(&mut to, envelope);
        self.put_back(to);
    }

    #[cold]
    #[inline(never)]
    fn observe_pause(&mut self, id: ThreadId) {
        let Some(mut to) = self.take_observers() else { return };
        self.notify_observers(&mut to, id, None, Decision::Pause);
        to.threads.at(id.index()).stop(self.now);
        self.put_back(to);
    }

    #[cold]
    #[inline(never)]
    fn observe_other(&mut self, id: ThreadId, envelope: Option<EnvelopeId>, what: Decision) {
        if let (Decision::Enter, Some(scope)) = (what, envelope) {
            self.observe_send(id, scope);
        }
        let Some(mut to) = self.take_observers() else { return };
        let is_new = match (what, envelope) {
            (Decision::Take, _) => self.newly_current(&mut to, id).is_some(),
            (Decision::Miss, Some(envelope)) => {
                !std::mem::replace(&mut to.envelopes.at(index_of(envelope)).has_missed, true)
            }
            _ => true,
        };
        if is_new {
            self.notify_observers(&mut to, id, envelope, what);
        }
        match (what, envelope) {
            (Decision::Start, _) => *to.threads.at(id.index()) = RunTime::default(),
            (Decision::Save, Some(envelope)) => {
                to.envelopes.at(index_of(envelope)).is_current = false
            }
            (
                Decision::Drop(_) | Decision::Skip(_) | Decision::Forward | Decision::Withdraw,
                Some(envelope),
            ) => self.forget_envelope(&mut to, envelope),
            _ => {}
        }
        self.put_back(to);
    }

    /// They are taken out, so that they can look at the scheduler.
    #[inline(always)]
    fn take_observers(&mut self) -> Option<Box<Observers>> {
        self.events.observers.take()
    }

    #[inline(always)]
    fn put_back(&mut self, observers: Box<Observers>) {
        // What it replaces is `None`, and this saves the test.
        std::mem::forget(self.events.observers.replace(observers));
    }

    #[inline(always)]
    fn newly_current(&self, to: &mut Observers, id: ThreadId) -> Option<EnvelopeId> {
        let current = self.threads[id].current_message?;
        (!std::mem::replace(&mut to.envelopes.at(index_of(current)).is_current, true))
            .then_some(current)
    }

    /// Where `what` is a constant, this becomes straight code for it alone.
    #[inline(always)]
    fn notify_observers(
        &mut self,
        to: &mut Observers,
        id: ThreadId,
        envelope: Option<EnvelopeId>,
        what: Decision,
    ) {
        if to.is_recording {
            self.record_decision(to, id, envelope, what);
        }
        if to.counts.is_some() {
            self.count(to, id, envelope, what);
        }
    }

    #[inline(always)]
    fn forget_envelope(&mut self, observers: &mut Observers, envelope: EnvelopeId) {
        let info = observers.envelopes.at(index_of(envelope));
        (info.number, info.since, info.is_current) = (0, None, false);
        // Closing a span runs the subscriber.
        if let Some(span) = info.span.take() {
            self.drop_later(span);
        }
    }
}
