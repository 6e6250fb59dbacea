//! Letters that jump the queue, and letters that are taken out of it.

use std::any::Any;
use std::sync::Arc;

use super::letter::{Letter, LetterId, Payload};
use super::{Hook, InputId, Scheduler};
use crate::mailbox::Undelivered;

/// Tells whether the `Option<M>` that it is given is to be flushed.
pub(crate) type Filter = Arc<dyn Fn(&dyn Any) -> bool + Send + Sync>;

/// A flush that has yet to be applied to senders who were waiting at the time.
pub(super) struct PendingFlush {
    filter: Filter,
    serial: u64,
    senders: usize,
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
    /// The messages go back by [`Scheduler::return_flushed`], before another flush begins.
    pub(crate) fn begin_flush<M: 'static>(
        &mut self,
        input: InputId,
        filter: &Filter,
    ) -> Vec<(LetterId, Option<M>)> {
        let Some(thread) = self.inputs[input].thread else { return Vec::new() };
        let mailbox = &self.threads[thread].mailbox;
        let (store, extras) = (mailbox.store, mailbox.extras.as_deref());
        let list = |first| std::iter::successors(first, |&id: &LetterId| self.letters[id].next);
        let saved = extras.into_iter().flat_map(|it| &it.saved).flat_map(|(_, letters)| letters);
        let mut unreleased: Vec<_> = list(extras.and_then(|it| it.unreleased)).collect();
        unreleased.reverse();
        let letters: Vec<_> = saved.copied().chain(list(mailbox.head)).chain(unreleased).collect();
        let others = extras.into_iter().flat_map(|it| it.inputs.iter().copied());
        for input in mailbox.main.into_iter().chain(others).collect::<Vec<_>>() {
            self.flush_senders(input, filter);
        }
        let mut lent = Vec::new();
        for id in letters {
            let letter = &mut self.letters[id];
            if let (Payload::Stored(slot), false) = (letter.payload, letter.is_barrier)
                && letter.input.is_some()
            {
                letter.payload = Payload::Flushing;
                let mut message = None;
                self.stores.get(store).take_into(slot, &mut message);
                lent.push((id, message));
            }
        }
        lent
    }

    /// Takes back the `Option<M>` that was lent to a flush, and drops it if it `is_flushed`. If its
    /// letter has been dropped meanwhile, the message is left with the caller.
    pub(crate) fn return_flushed(&mut self, id: LetterId, message: &mut dyn Any, is_flushed: bool) {
        let Letter { thread, payload: Payload::Flushing, .. } = self.letters[id] else { return };
        let slot = self.stores.get(self.threads[thread].mailbox.store).put(message);
        self.letters[id].payload = Payload::Stored(slot);
        if is_flushed {
            self.unsave(id);
            self.discard(id, Undelivered::Flushed);
        } else {
            self.announce_mail(thread);
        }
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
