//! Envelopes that take room and are not up for delivery: those whose release time is to come, those
//! that have been saved, and those that a pool's workers hold.
//!
//! What a worker saves or passes over takes room in the pool's mailbox, as it would had the pool
//! handled it itself.

use std::any::Any;

use sched_policies::{Time, Urgency};

use super::envelope::{Chain, State};
use super::{Envelope, Mailbox, MailboxMut, Payload};
use crate::scheduler::ids::{EnvelopeId, InputId};

impl Mailbox {
    #[inline]
    pub(crate) fn has_unreleased(&self) -> bool {
        self.extras.as_ref().is_some_and(|extras| extras.unreleased.first.is_some())
    }

    /// A time by which all that will be released has been, if there is any such envelope.
    pub(crate) fn last_release(&self) -> Option<Time> {
        self.extras.as_ref()?.last_release
    }

    /// The envelope that a replay of `queue`, or of every save queue, has to move next.
    pub(crate) fn last_saved(&self, queue: Option<&str>) -> Option<EnvelopeId> {
        let extras = self.extras.as_ref()?;
        let Some(queue) = queue else { return extras.saved.last };
        extras.save_queues.iter().find(|(name, _)| *name == queue)?.1.last
    }

    /// Notes whether a replay has more pieces to come.
    pub(crate) fn set_replaying(&mut self, is_replaying: bool) {
        if let Some(extras) = &mut self.extras {
            extras.is_replaying = is_replaying;
            extras.last_ahead_of_replay.take_if(|_| !is_replaying);
        }
    }

    /// Notes the input of its pool that a worker's message has come through, and gives the last one.
    /// The caller keeps a reference to it for the worker.
    #[must_use]
    pub(crate) fn replace_pool_input(&mut self, input: Option<InputId>) -> Option<InputId> {
        std::mem::replace(&mut self.extras().pool_input, input)
    }

    /// Whether this is a worker that has yet to ask its pool for a message. It then counts as having asked.
    pub(crate) fn ask_for_work(&mut self) -> bool {
        self.is_worker() && !std::mem::replace(&mut self.extras().has_asked_for_work, true)
    }

    /// A worker has been sent the message that it asked for.
    pub(crate) fn note_work(&mut self) {
        self.extras().has_asked_for_work = false;
    }

    /// One of this pool's workers has taken, or given back, a [permit](MailboxMut::take_pool_permit).
    pub(crate) fn count_pool_permits(&mut self, change: i32) {
        let extras = self.extras();
        extras.set_aside = extras.set_aside.wrapping_add_signed(change);
    }
}

impl MailboxMut<'_> {
    /// Keeps an unlinked envelope until `at`. From `horizon` on, that counts as never.
    pub(crate) fn hold(&mut self, id: EnvelopeId, at: Time, horizon: Time) {
        let (envelopes, extras) = (&mut self.table.envelopes, self.mailbox.extras());
        extras.unreleased.insert(envelopes, extras.unreleased.last, id);
        if at < horizon {
            envelopes[id].state = State::Unreleased;
            extras.releasable += 1;
            extras.last_release = extras.last_release.max(Some(at));
        } else {
            envelopes[id].state = State::Unreleasable;
            self.table.add_unreleasable(id);
        }
    }

    /// Begins to work [`Mailbox::last_release`] out afresh, from those that are
    /// [confirmed](MailboxMut::confirm_release).
    pub(crate) fn forget_last_release(&mut self) {
        let extras = self.mailbox.extras();
        extras.last_release = extras.last_release.min(Some(Time::ZERO));
    }

    pub(crate) fn confirm_release(&mut self, at: Time) {
        let extras = self.mailbox.extras();
        extras.last_release = extras.last_release.map(|last| last.max(at));
    }

    /// Unlinks an envelope whose release time has come, for the caller to push.
    pub(crate) fn release(&mut self, id: EnvelopeId) {
        self.unlink_unreleased(id);
        self.mailbox.extras().walks.note_release();
    }

    /// Puts the `Option<M>` in `message` at the back of a save queue, in the `current` envelope or
    /// else a new one. It takes room even if there is none.
    pub(crate) fn save(
        &mut self,
        current: Option<EnvelopeId>,
        queue: &'static str,
        message: &mut dyn Any,
    ) -> EnvelopeId {
        let (serial, table) = (self.table.next_serial(), &mut *self.table);
        let id = current.unwrap_or_else(|| {
            let input = self.mailbox.main.inspect(|&main| table.ref_input(main));
            let id = table.new_envelope(self.record.id, Payload::None, input);
            table.envelopes[id].serial = serial;
            id
        });
        let envelope = &mut table.envelopes[id];
        envelope.payload = Payload::Stored(table.stores.get(self.mailbox.store).put(message));
        (envelope.state, envelope.tested) = (State::Saved, serial);
        envelope.input.inspect(|&input| table.inputs[input].take_permit());
        let extras = self.mailbox.extras();
        let prev = match extras.save_queues.iter_mut().find(|(name, _)| *name == queue) {
            Some((_, stretch)) => stretch.last.replace(id),
            None => {
                extras.save_queues.push((queue, Chain { first: Some(id), last: Some(id) }));
                extras.saved.last
            }
        };
        extras.saved.insert(&mut table.envelopes, prev, id);
        extras.set_aside += 1;
        id
    }

    /// Moves a saved envelope to the front of the queue, or directly before its replay's last piece.
    pub(crate) fn replay(&mut self, id: EnvelopeId, urgency: Urgency) {
        self.unlink_saved(id);
        let envelope = &mut self.table.envelopes[id];
        envelope.urgency = urgency;
        let prev = self.mailbox.extras().last_ahead_of_replay;
        if envelope.is_barrier() && self.mailbox.last_barrier == prev {
            self.mailbox.last_barrier = Some(id);
        }
        self.insert(prev, id);
        self.order_replay(id);
        self.table.add_pending(id);
    }

    /// Has an envelope that a worker has put aside take room in its pool's input, and gives that.
    /// `None` if it does already, or this is no worker.
    #[must_use]
    pub(crate) fn take_pool_permit(&mut self, id: EnvelopeId) -> Option<InputId> {
        let envelope = &mut self.table.envelopes[id];
        let input = self.mailbox.extras().pool_input.filter(|_| envelope.pool_input.is_none())?;
        envelope.pool_input = Some(input);
        self.table.ref_input(input);
        self.table.inputs[input].take_permit();
        Some(input)
    }

    pub(super) fn unlink_unreleased(&mut self, id: EnvelopeId) {
        let (Envelope { state, .. }, extras) = (&self.table.envelopes[id], self.mailbox.extras());
        if *state == State::Unreleased {
            extras.releasable -= 1;
            extras.last_release.take_if(|_| extras.releasable == 0);
        } else {
            self.table.remove_unreleasable(id);
        }
        let gap = extras.unreleased.remove(&mut self.table.envelopes, id);
        extras.walks.close_up(gap);
    }

    pub(super) fn unlink_saved(&mut self, id: EnvelopeId) {
        let extras = self.mailbox.extras();
        let gap = extras.saved.remove(&mut self.table.envelopes, id);
        extras.walks.close_up(gap);
        extras.save_queues.retain_mut(|(_, stretch)| {
            stretch.close_up(gap);
            stretch.first.is_some()
        });
        extras.set_aside -= 1;
    }
}
