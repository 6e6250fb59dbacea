use std::any::Any;
use std::time::Duration;

use cool_jazz_collections::pooled;
use sched_policies::ThreadId;

use crate::mailbox_rules::{Late, Overflow};
use crate::scheduler::Scheduler;
use crate::scheduler::deferred::Deferred;
use crate::scheduler::envelope::{EnvelopeState, Payload};
use crate::scheduler::events::Decision;
use crate::scheduler::ids::{EnvelopeId, InputId, StoreId};
use crate::scheduler::input::{Input, InputConfig};

impl Scheduler {
    pub(super) fn add_input(&mut self, thread: ThreadId, config: InputConfig) -> InputId {
        let mailbox = &self.threads[thread].mailbox;
        let id = self.inputs.insert(Input {
            is_plain: matches!(config.overflow, Overflow::Wait | Overflow::Refuse)
                && mailbox.late == Late::Keep
                && !mailbox.ignores_constraints,
            thread: Some(thread),
            capacity: config.capacity,
            overflow: config.overflow,
            is_open: true,
            used: 0,
            pending: 0,
            refs: 1,
            dropped: 0,
            extras: None,
        });
        let tcb = &mut self.threads[thread];
        tcb.record.capacity = tcb.record.capacity.max(config.capacity);
        let mailbox = &mut tcb.mailbox;
        mailbox.open_inputs += 1;
        match std::mem::replace(&mut mailbox.was_opened, true) {
            false => mailbox.main = Some(id),
            true => mailbox.extras().inputs.push(id),
        }
        id
    }

    /// Adds an input to the mailbox that `beside` leads to, unless that is closed.
    pub(crate) fn open_input(&mut self, beside: InputId, config: InputConfig) -> Option<InputId> {
        self.receiver_of(beside).map(|thread| self.add_input(thread, config))
    }

    /// Keeps the `Option<M>` in `message` for when the new input `id` has ended.
    pub(crate) fn set_end_notice(&mut self, id: InputId, message: &mut dyn Any) {
        let Some(thread) = self.inputs[id].thread else { return };
        let slot = self.stores.get(self.threads[thread].mailbox.store).put(message);
        let notice = self.new_envelope(thread, Payload::Stored(slot), None);
        self.inputs[id].extras().end_notice = Some(notice);
    }

    /// Makes the new input `id` keep its backlog, for an admission test.
    pub(crate) fn track_backlog(&mut self, id: InputId) {
        self.inputs[id].extras().backlog = Some(Duration::ZERO);
    }

    /// How many messages are pending at `id`, and their expected cost.
    pub(crate) fn load(&mut self, id: InputId) -> (usize, Duration) {
        let input = &mut self.inputs[id];
        (input.pending as usize, input.backlog().copied().unwrap_or_default())
    }

    /// The thread that `id` leads to, while it is open.
    #[inline]
    pub(crate) fn receiver_of(&self, id: InputId) -> Option<ThreadId> {
        let input = &self.inputs[id];
        input.thread.filter(|_| input.is_open)
    }

    /// Where the messages of the open input `id` are kept.
    pub(crate) fn store_of(&self, id: InputId) -> StoreId {
        self.inputs[id].thread.map_or(0, |thread| self.threads[thread].mailbox.store)
    }

    pub(crate) fn dropped(&self, id: InputId) -> u64 {
        self.inputs[id].dropped
    }

    /// A port has been closed. The main one closes the whole mailbox.
    pub(crate) fn close_port(&mut self, id: InputId) {
        match self.inputs[id].thread {
            Some(thread) if self.threads[thread].mailbox.main == Some(id) => {
                self.close_mailbox(thread);
            }
            _ => self.close_input(id),
        }
    }

    /// Keeps `id` open for one more [drop](Scheduler::drop_port).
    pub(crate) fn add_port(&mut self, id: InputId) {
        self.ref_input(id);
        self.inputs[id].extras().more_ports += 1;
    }

    /// As [`Scheduler::add_port`], unless that would put off an end notice.
    pub(crate) fn add_port_unless_awaited(&mut self, id: InputId) -> bool {
        let Input { is_open, extras, .. } = &self.inputs[id];
        let may = *is_open && extras.as_ref().is_none_or(|extras| extras.end_notice.is_none());
        may.then(|| self.add_port(id)).is_some()
    }

    /// The last clone of a port to `id` has been dropped.
    pub(crate) fn drop_port(&mut self, id: InputId) {
        match self.inputs[id].extras.as_mut().filter(|extras| extras.more_ports > 0) {
            Some(extras) => extras.more_ports -= 1,
            None => self.close_input(id),
        }
        self.unref_input(id);
    }

    pub(super) fn close_input(&mut self, id: InputId) {
        let Some(thread) = self.receiver_of(id) else { return };
        self.inputs[id].is_open = false;
        self.reject_senders(id);
        self.wake_close_waiters(id);
        self.discard_unreleasable(thread);
        self.send_end_notice_if_due(id);
        let mailbox = &mut self.threads[thread].mailbox;
        mailbox.open_inputs -= 1;
        if mailbox.open_inputs == 0 {
            self.close_mailbox(thread);
        }
        self.note_if_mailbox_full(thread);
    }

    pub(super) fn ref_input(&mut self, id: InputId) {
        self.inputs[id].refs += 1;
    }

    /// The input for an envelope that has come through none.
    pub(super) fn ref_main_input(&mut self, thread: ThreadId) -> Option<InputId> {
        self.threads[thread].mailbox.main.inspect(|&main| self.ref_input(main))
    }

    #[inline(always)]
    pub(super) fn unref_input(&mut self, id: InputId) {
        self.inputs[id].refs -= 1;
        if self.inputs[id].refs == 0 {
            self.retire_input(id);
        }
    }

    pub(super) fn add_pending(&mut self, id: InputId, envelope: EnvelopeId) {
        let input = &mut self.inputs[id];
        input.pending += 1;
        if let Some(backlog) = input.backlog() {
            *backlog += self.envelopes[envelope].constraint.cost().unwrap_or_default();
        }
    }

    /// Releases the permit of an envelope that has left `state` to be handled or dropped.
    #[inline(always)]
    pub(super) fn release_permit_of(&mut self, envelope: EnvelopeId, state: EnvelopeState) {
        if self.envelopes[envelope].pool_input.is_some() {
            self.release_pool_permit(envelope);
        }
        if let Some(id) =
            self.envelopes[envelope].input.filter(|&id| !self.inputs[id].release_permit(state))
        {
            self.after_permit_release(id, envelope, state);
        }
    }

    #[inline(never)]
    pub(super) fn after_permit_release(
        &mut self,
        id: InputId,
        envelope: EnvelopeId,
        state: EnvelopeState,
    ) {
        let input = &mut self.inputs[id];
        let Some(extras) = &mut input.extras else { return };
        if let Some(backlog) = extras.backlog.as_mut().filter(|_| state != EnvelopeState::Saved) {
            *backlog -= self.envelopes[envelope].constraint.cost().unwrap_or_default();
        }
        if !input.is_open {
            self.send_end_notice_if_due(id);
        } else if extras.senders.is_anyone_waiting() {
            self.grant_permits(id);
        }
    }

    #[inline(never)]
    fn send_end_notice_if_due(&mut self, id: InputId) {
        let input = &mut self.inputs[id];
        if !input.is_open
            && input.pending == 0
            && let Some(notice) = input.extras.as_mut().and_then(|e| e.end_notice.take())
        {
            self.trace_envelope(notice, Decision::Send);
            self.arrive(notice);
        }
    }

    #[cold]
    fn retire_input(&mut self, id: InputId) {
        let input = &mut self.inputs[id];
        self.deferred.extend(input.extras.take().map(|it| Deferred::Drop(pooled::Box::erased(it))));
        if let Some(thread) = input.thread {
            let mailbox = &mut self.threads[thread].mailbox;
            match mailbox.main.take_if(|main| *main == id) {
                Some(_) => {}
                None => mailbox.extras().inputs.retain(|&other| other != id),
            }
        }
        self.inputs.release(id);
    }
}
