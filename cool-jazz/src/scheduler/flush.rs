//! Letters that jump the queue, and letters that are taken out of it.

use std::any::Any;
use std::sync::Arc;

use sched_policies::ThreadId;

use super::letter::{Letter, LetterId, Payload, Stage};
use super::{Hook, InputId, Scheduler, Ticket};
use crate::mailbox::Undelivered;

/// Tells whether the `Option<M>` that it is given is to be flushed.
pub(crate) type Filter = Arc<dyn Fn(&dyn Any) -> bool + Send + Sync>;

/// A flush that has yet to be applied to senders who were waiting at the time.
pub(super) struct PendingFlush {
    filter: Filter,
    serial: u64,
    senders: usize,
}

/// What has befallen the message that a selective receive is looking at.
#[derive(Default)]
pub(super) struct Examined {
    missed_flushes: Vec<Filter>,
    pub(super) dropped_for: Option<Undelivered>,
}

impl Scheduler {
    /// Puts a loose letter ahead of all but the barriers, as a barrier itself.
    #[inline(never)]
    pub(super) fn overtake(&mut self, id: LetterId) {
        let (serial, thread) = (self.next_serial(), self.letters[id].thread);
        (self.letters[id].serial, self.letters[id].has_overtaken) = (serial, true);
        self.rank(id);
        let tail = self.threads[thread].mailbox.tail;
        let mut backward = std::iter::successors(tail, |&id| self.letters[id].prev);
        let last_barrier = backward.find(|&id| self.letters[id].is_barrier);
        if last_barrier.is_none() {
            self.clear_order(thread);
        }
        self.link_after(last_barrier, id);
        self.order_arrival(id);
        self.watch_deadline(id);
        self.update_urgency(thread);
        self.announce_mail(thread);
    }

    /// The hook of the mailbox behind `input`.
    pub(crate) fn hook_at(&self, input: InputId) -> Option<Hook> {
        self.threads[self.inputs[input].thread?].mailbox.hook()
    }

    /// Lends out every message behind `input` that may be dropped, and marks the senders that wait.
    /// The messages go back by [`Scheduler::return_flushed`], before another flush begins, and
    /// [`Scheduler::end_flush`] follows under the same lock.
    pub(crate) fn begin_flush<M: 'static>(
        &mut self,
        input: InputId,
        filter: &Filter,
    ) -> Vec<(LetterId, Option<M>)> {
        let Some(thread) = self.inputs[input].thread else { return Vec::new() };
        let mailbox = &self.threads[thread].mailbox;
        let (store, extras) = (mailbox.store, mailbox.extras.as_deref());
        // A worker has only just been given those of its letters that it has not put aside.
        let is_kept = |&id: &LetterId| {
            self.letters[id].thread == thread || self.letters[id].pool_input.is_some()
        };
        let letters = self.with_workers(thread).flat_map(|id| self.pending_letters(id));
        let letters: Vec<_> = letters.filter(is_kept).collect();
        let others = extras.into_iter().flat_map(|it| it.inputs.iter().copied());
        for input in mailbox.main.into_iter().chain(others).collect::<Vec<_>>() {
            self.flush_senders(input, filter);
        }
        let mut lent = Vec::new();
        for id in letters {
            let letter = &mut self.letters[id];
            match letter.payload {
                _ if letter.is_barrier || letter.input.is_none() => {}
                Payload::Stored(slot) => {
                    letter.payload = Payload::Flushing;
                    let mut message = None;
                    self.stores.get(store).take_into(slot, &mut message);
                    lent.push((id, message));
                }
                Payload::None => {
                    let examiner = letter.thread;
                    self.examined(examiner).missed_flushes.push(filter.clone());
                }
                Payload::Flushing | Payload::Tick(_) => {}
            }
        }
        lent
    }

    /// Its saved, queued and unreleased letters, in that order.
    fn pending_letters(&self, thread: ThreadId) -> Vec<LetterId> {
        let mailbox = &self.threads[thread].mailbox;
        let saved = mailbox.extras.iter().flat_map(|it| &it.saved).flat_map(|(_, letters)| letters);
        let queued = std::iter::successors(mailbox.head, |&id| self.letters[id].next);
        let unreleased = Vec::from_iter(self.releases(thread)).into_iter().rev().map(|(id, _)| id);
        saved.copied().chain(queued).chain(unreleased).collect()
    }

    /// Takes back the `Option<M>` that was lent to a flush, and drops it if it `is_flushed`. If its
    /// letter has been dropped meanwhile, the message is left with the caller.
    pub(crate) fn return_flushed(&mut self, id: LetterId, message: &mut dyn Any, is_flushed: bool) {
        let Letter { thread, payload: Payload::Flushing, .. } = *self.letters.in_slot(id) else {
            return;
        };
        let slot = self.stores.get(self.threads[thread].mailbox.store).put(message);
        self.letters[id].payload = Payload::Stored(slot);
        if is_flushed {
            self.discard(id, Undelivered::Flushed);
        } else {
            self.announce_mail(thread);
        }
    }

    /// Takes the letters that have been flushed off the save queues behind `input`.
    pub(crate) fn end_flush(&mut self, input: InputId) {
        let Some(thread) = self.inputs[input].thread else { return };
        for id in Vec::from_iter(self.with_workers(thread)) {
            let saved = self.threads[id].mailbox.extras.iter_mut().flat_map(|it| &mut it.saved);
            saved.for_each(|(_, ids)| {
                ids.retain(|&id| self.letters.in_slot(id).stage == Stage::Saved)
            });
        }
    }

    /// A flush that `thread` has yet to apply to the message that it is examining.
    pub(crate) fn take_missed_flush(&mut self, thread: ThreadId) -> Option<Filter> {
        self.threads[thread].mailbox.extras.as_mut()?.examined.missed_flushes.pop()
    }

    /// Drops the letter of an examined message, unless that has been done.
    pub(crate) fn flush_examined(&mut self, thread: ThreadId, ticket: Ticket) {
        if self.redeem(thread, ticket).is_some() {
            self.discard(ticket.letter, Undelivered::Flushed);
        }
    }

    /// The hook that is to have the examined message, if its letter has been dropped, and why.
    pub(crate) fn take_examined_loss(&mut self, thread: ThreadId) -> Option<(Hook, Undelivered)> {
        let mailbox = &mut self.threads[thread].mailbox;
        let why = mailbox.extras.as_mut()?.examined.dropped_for.take()?;
        Some((mailbox.hook()?, why))
    }

    pub(super) fn examined(&mut self, thread: ThreadId) -> &mut Examined {
        &mut self.threads[thread].mailbox.extras().examined
    }

    /// The flushes that a sender who began to wait at `serial` has to apply to its message.
    pub(super) fn flushes_since(&self, input: InputId, serial: u64) -> Vec<Filter> {
        let flushes = self.inputs[input].extras.iter().flat_map(|extras| &extras.flushes);
        flushes.filter(|flush| serial < flush.serial).map(|flush| flush.filter.clone()).collect()
    }

    /// A sender who began to wait at `serial` has stopped.
    pub(super) fn excuse_from_flushes(&mut self, input: InputId, serial: u64) {
        let flushes = &mut self.inputs[input].extras().flushes;
        flushes.iter_mut().for_each(|flush| flush.senders -= usize::from(serial < flush.serial));
        let done: Vec<_> = flushes.extract_if(.., |flush| flush.senders == 0).collect();
        done.into_iter().for_each(|flush| self.drop_later(flush.filter));
    }

    fn flush_senders(&mut self, input: InputId, filter: &Filter) {
        let serial = self.next_serial();
        let Some(extras) = &mut self.inputs[input].extras else { return };
        let senders = extras.senders.len();
        if senders > 0 {
            extras.flushes.push(PendingFlush { filter: filter.clone(), serial, senders });
        }
    }
}
