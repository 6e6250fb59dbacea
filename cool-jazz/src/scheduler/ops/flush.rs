//! Envelopes that jump the queue, and envelopes that are taken out of it.

use std::any::Any;

use sched_policies::ThreadId;

use crate::mailbox_rules::Undelivered;
use crate::scheduler::Scheduler;
use crate::scheduler::envelope::{Envelope, EnvelopeState, Payload};
use crate::scheduler::flush::{Examined, FlushFilter, PendingFlush};
use crate::scheduler::ids::{EnvelopeId, InputId};
use crate::scheduler::mailbox::UndeliveredHook;
use crate::scheduler::order::Ticket;

impl Scheduler {
    /// Puts an unlinked envelope ahead of all but the barriers, as a barrier itself.
    #[inline(never)]
    pub(super) fn overtake(&mut self, id: EnvelopeId) {
        let (serial, thread) = (self.next_serial(), self.envelopes[id].thread);
        (self.envelopes[id].serial, self.envelopes[id].has_overtaken) = (serial, true);
        self.rank(id);
        let tail = self.threads[thread].mailbox.tail;
        let mut backward = std::iter::successors(tail, |&id| self.envelopes[id].prev);
        let last_barrier = backward.find(|&id| self.envelopes[id].is_barrier);
        if last_barrier.is_none() {
            self.clear_order(thread);
        }
        self.link_after(last_barrier, id);
        self.order_arrival(id);
        self.watch_deadline(id);
        self.update_urgency(thread);
        self.wake_receiver(thread);
    }

    /// The hook of the mailbox behind `input`.
    pub(crate) fn hook_at(&self, input: InputId) -> Option<UndeliveredHook> {
        self.threads[self.inputs[input].thread?].mailbox.hook()
    }

    /// Lends out every message behind `input` that may be dropped, and marks the senders that wait.
    /// The messages go back by [`Scheduler::return_flushed`], before another flush begins, and
    /// [`Scheduler::end_flush`] follows under the same lock.
    pub(crate) fn begin_flush<M: 'static>(
        &mut self,
        input: InputId,
        filter: &FlushFilter,
    ) -> Vec<(EnvelopeId, Option<M>)> {
        let Some(thread) = self.inputs[input].thread else { return Vec::new() };
        let mailbox = &self.threads[thread].mailbox;
        let (store, extras) = (mailbox.store, mailbox.extras.as_deref());
        // A worker has only just been given those of its envelopes that it has not set aside.
        let is_kept = |&id: &EnvelopeId| {
            self.envelopes[id].thread == thread || self.envelopes[id].pool_input.is_some()
        };
        let envelopes = self.with_workers(thread).flat_map(|id| self.pending_envelopes(id));
        let envelopes: Vec<_> = envelopes.filter(is_kept).collect();
        let others = extras.into_iter().flat_map(|it| it.inputs.iter().copied());
        for input in mailbox.main.into_iter().chain(others).collect::<Vec<_>>() {
            self.flush_senders(input, filter);
        }
        let mut borrowed = Vec::new();
        for id in envelopes {
            let envelope = &mut self.envelopes[id];
            match envelope.payload {
                _ if envelope.is_barrier || envelope.input.is_none() => {}
                Payload::Stored(slot) => {
                    envelope.payload = Payload::Flushing;
                    let mut message = None;
                    self.stores.get(store).take_into(slot, &mut message);
                    borrowed.push((id, message));
                }
                Payload::None => {
                    let examiner = envelope.thread;
                    self.examined(examiner).missed_flushes.push(filter.clone());
                }
                Payload::Flushing | Payload::Tick(_) => {}
            }
        }
        borrowed
    }

    /// Its saved, queued and unreleased envelopes, in that order.
    fn pending_envelopes(&self, thread: ThreadId) -> Vec<EnvelopeId> {
        let mailbox = &self.threads[thread].mailbox;
        let saved =
            mailbox.extras.iter().flat_map(|it| &it.saved).flat_map(|(_, envelopes)| envelopes);
        let queued = std::iter::successors(mailbox.head, |&id| self.envelopes[id].next);
        let unreleased = Vec::from_iter(self.releases(thread)).into_iter().rev().map(|(id, _)| id);
        saved.copied().chain(queued).chain(unreleased).collect()
    }

    /// Takes back the `Option<M>` that was lent to a flush, and drops it if it `is_flushed`. If its
    /// envelope has been dropped meanwhile, the message is left with the caller.
    pub(crate) fn return_flushed(
        &mut self,
        id: EnvelopeId,
        message: &mut dyn Any,
        is_flushed: bool,
    ) {
        let Some(&Envelope { thread, payload: Payload::Flushing, .. }) = self.envelopes.get(id)
        else {
            return;
        };
        let slot = self.stores.get(self.threads[thread].mailbox.store).put(message);
        self.envelopes[id].payload = Payload::Stored(slot);
        if is_flushed {
            self.discard(id, Undelivered::Flushed);
        } else {
            self.wake_receiver(thread);
        }
    }

    /// Takes the envelopes that have been flushed off the save queues behind `input`.
    pub(crate) fn end_flush(&mut self, input: InputId) {
        let Some(thread) = self.inputs[input].thread else { return };
        for id in Vec::from_iter(self.with_workers(thread)) {
            let saved = self.threads[id].mailbox.extras.iter_mut().flat_map(|it| &mut it.saved);
            saved.for_each(|(_, ids)| {
                ids.retain(|&id| {
                    self.envelopes.get(id).is_some_and(|it| it.state == EnvelopeState::Saved)
                })
            });
        }
    }

    /// A flush that `thread` has yet to apply to the message that it is examining.
    pub(crate) fn take_missed_flush(&mut self, thread: ThreadId) -> Option<FlushFilter> {
        self.threads[thread].mailbox.extras.as_mut()?.examined.missed_flushes.pop()
    }

    /// Drops the envelope of an examined message, unless that has been done.
    pub(crate) fn flush_examined(&mut self, thread: ThreadId, ticket: Ticket) {
        if self.envelope_of(thread, ticket).is_some() {
            self.discard(ticket.envelope, Undelivered::Flushed);
        }
    }

    /// The hook that is to have the examined message, if its envelope has been dropped, and why.
    pub(crate) fn take_examined_loss(
        &mut self,
        thread: ThreadId,
    ) -> Option<(UndeliveredHook, Undelivered)> {
        let mailbox = &mut self.threads[thread].mailbox;
        let why = mailbox.extras.as_mut()?.examined.dropped_for.take()?;
        Some((mailbox.hook()?, why))
    }

    pub(super) fn examined(&mut self, thread: ThreadId) -> &mut Examined {
        &mut self.threads[thread].mailbox.extras().examined
    }

    /// The flushes that a sender who began to wait at `serial` has to apply to its message.
    pub(super) fn flushes_since(&self, input: InputId, serial: u64) -> Vec<FlushFilter> {
        let flushes = self.inputs[input].extras.iter().flat_map(|extras| &extras.flushes);
        flushes.filter(|flush| serial < flush.serial).map(|flush| flush.filter.clone()).collect()
    }

    /// A sender who began to wait at `serial` has stopped.
    pub(super) fn leave_flushes(&mut self, input: InputId, serial: u64) {
        let flushes = &mut self.inputs[input].extras().flushes;
        flushes.iter_mut().for_each(|flush| flush.senders -= usize::from(serial < flush.serial));
        let done: Vec<_> = flushes.extract_if(.., |flush| flush.senders == 0).collect();
        done.into_iter().for_each(|flush| self.drop_later(flush.filter));
    }

    fn flush_senders(&mut self, input: InputId, filter: &FlushFilter) {
        let serial = self.next_serial();
        let Some(extras) = &mut self.inputs[input].extras else { return };
        let senders = extras.senders.len();
        if senders > 0 {
            extras.flushes.push(PendingFlush { filter: filter.clone(), serial, senders });
        }
    }
}
