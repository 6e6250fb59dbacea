//! The queue: a mailbox's envelopes in order of arrival, which always knows its most urgent.
//!
//! An envelope is a *peak* if it outranks the one before it. No other envelope can be more urgent
//! than all before it, so the most urgent is the head or a peak. Streams of equal or later and
//! later deadlines have no peaks, and cost O(1) a message.

use sched_policies::host::Record;
use sched_policies::{Constraint, Urgency};

use super::envelope::{Gap, State};
use super::{Envelope, Extras, Freed, Kind, Mailbox, MailboxMut, Mailboxes, Payload};
use crate::scheduler::ids::{EnvelopeId, InputId, Slot};

/// Where an envelope has arrived.
#[derive(Clone, Copy, PartialEq, Eq)]
#[must_use]
pub(crate) enum Pushed {
    First,
    /// It outranks the one before it.
    MoreUrgent,
    Behind,
}

/// The head has become the current envelope.
#[must_use]
pub(crate) struct Taken {
    pub(crate) id: EnvelopeId,
    pub(crate) slot: Slot,
    pub(crate) has_more: bool,
    /// Its input, if the room that this has freed concerns somebody.
    pub(crate) freed: Option<InputId>,
}

impl Mailbox {
    /// The message of `head`, if taking that needs no more than unlinking it.
    #[inline(always)]
    fn plain_slot(&self, head: &Envelope) -> Option<Slot> {
        let Payload::Stored(slot) = head.payload else { return None };
        if head.kind != Kind::Plain || head.timer.is_some() {
            return None;
        }
        match &self.extras {
            Some(extras) if !extras.leave_the_queue_alone() => None,
            _ => Some(slot),
        }
    }
}

impl Envelope {
    /// Gives the one that was behind it.
    #[inline(always)]
    fn make_current(&mut self) -> Option<EnvelopeId> {
        (self.state, self.payload) = (State::Current, Payload::None);
        self.next
    }
}

impl Extras {
    /// Whether the head is the next and the most urgent, and nothing keeps a place in the queue.
    #[cold]
    fn leave_the_queue_alone(&self) -> bool {
        (self.order.is_none() && self.peaks.is_empty() && !self.is_passing)
            && (self.walks.is_empty() && self.flushes.is_empty())
    }
}

impl Mailboxes {
    /// The highest urgency among the queued envelopes, of which `head` is the first.
    #[inline]
    pub(crate) fn most_urgent(&self, mailbox: &Mailbox, head: EnvelopeId) -> Urgency {
        let head = self.envelopes[head].urgency;
        match mailbox.extras.as_ref().and_then(|extras| extras.peaks.peek()) {
            Some((_, peak)) if self.envelopes[peak].urgency.outranks(head) => {
                self.envelopes[peak].urgency
            }
            _ => head,
        }
    }

    #[cfg(test)]
    pub(crate) fn queued(&self, mailbox: &Mailbox) -> impl Iterator<Item = EnvelopeId> {
        std::iter::successors(mailbox.head(), |&id| self.envelopes[id].next)
    }
}

impl MailboxMut<'_> {
    /// Puts an unlinked envelope at the back.
    #[inline]
    pub(crate) fn push(&mut self, id: EnvelopeId, urgency: Urgency) -> Pushed {
        let (serial, envelope) = (self.table.next_serial(), &mut self.table.envelopes[id]);
        let has_rule = envelope.kind != Kind::Plain;
        let prev = append(self.mailbox, self.record, (id, envelope), (urgency, serial));
        self.link_behind(prev, (id, urgency), has_rule).unwrap_or(Pushed::Behind)
    }

    /// Pushes the message in `slot`, in the envelope that [came with a permit](Mailboxes::plain_permit)
    /// for `input`. `rank` fills in its constraint, given that of `parent`. `None` if it is only the next
    /// in a plain mailbox, which concerns nobody.
    #[inline(always)]
    pub(crate) fn push_plain(
        &mut self,
        (id, input, slot): (EnvelopeId, InputId, Slot),
        parent: Option<EnvelopeId>,
        rank: impl FnOnce(&Record, &mut Constraint, Option<&Constraint>) -> Urgency,
    ) -> Option<(Urgency, Pushed)> {
        let (envelope, parent) = self.table.envelopes.with_other(id, parent);
        envelope.reset(self.record.id, Payload::Stored(slot), Some(input));
        let urgency = rank(self.record, &mut envelope.constraint, parent.map(|it| &it.constraint));
        self.table.serial += 1;
        envelope.tested = self.table.serial;
        let prev = append(self.mailbox, self.record, (id, envelope), (urgency, self.table.serial));
        self.link_behind(prev, (id, urgency), false).map(|pushed| (urgency, pushed))
    }

    /// Puts an unlinked barrier ahead of all but the barriers and what they follow.
    pub(crate) fn overtake(&mut self, id: EnvelopeId, urgency: Urgency) {
        let (serial, envelope) = (self.table.next_serial(), &mut self.table.envelopes[id]);
        (envelope.serial, envelope.urgency, envelope.kind) = (serial, urgency, Kind::Overtaking);
        let prev = self.mailbox.last_barrier.replace(id);
        if let Some(extras) = &mut self.mailbox.extras
            && extras.is_replaying
            && extras.last_ahead_of_replay == prev
        {
            extras.last_ahead_of_replay = Some(id);
        }
        self.insert(prev, id);
    }

    /// Makes a queued envelope the current one. The caller has its message, or takes it.
    #[inline(always)]
    pub(crate) fn take(&mut self, id: EnvelopeId) -> Freed {
        self.unlink(id);
        self.table.envelopes[id].make_current();
        self.table.free_room(id, true)
    }

    /// The head and what [`MailboxMut::take_plain`] needs of it, if no rule applies to taking it.
    #[inline(always)]
    pub(crate) fn plain_head(&self) -> Option<(EnvelopeId, Slot, InputId)> {
        let id = self.mailbox.head()?;
        let head = &self.table.envelopes[id];
        Some((id, self.mailbox.plain_slot(head)?, head.input?))
    }

    #[inline(always)]
    pub(crate) fn take_plain(&mut self, (id, slot, input): (EnvelopeId, Slot, InputId)) -> Taken {
        let next = self.table.envelopes[id].make_current();
        let has_more = self.advance_head(next);
        Taken { id, slot, has_more, freed: self.table.free_plain_room(input, id, 0) }
    }

    /// Releases `current` and takes the head, if no rule applies and the two are as urgent and of
    /// one input. Only then is `allow` asked.
    #[inline(always)]
    pub(crate) fn advance_plain(
        &mut self,
        current: EnvelopeId,
        allow: impl FnOnce() -> Option<()>,
    ) -> Option<Taken> {
        let id = self.mailbox.head()?;
        let [done, head] = self.table.envelopes.pair(current, id);
        let (slot, input) = (self.mailbox.plain_slot(head)?, head.input?);
        if head.urgency != done.urgency || head.input != done.input || !done.needs_no_cleanup() {
            return None;
        }
        allow()?;
        done.state = State::Released;
        let next = head.make_current();
        let has_more = self.advance_head(next);
        self.table.envelopes.release(current);
        Some(Taken { id, slot, has_more, freed: self.table.free_plain_room(input, id, 1) })
    }

    /// Changes the urgency of an envelope, and moves it in whatever sorts it by that.
    pub(crate) fn rerank(&mut self, id: EnvelopeId, urgency: Urgency) {
        let envelope = &mut self.table.envelopes[id];
        envelope.urgency = urgency;
        if let Envelope { state: State::Queued, next, .. } = *envelope {
            self.remove_peak(id);
            self.index_if_peak(id);
            next.inspect(|&next| self.index_if_peak(next));
            self.table.remove_evictable(id);
            self.table.add_evictable(id);
            self.reorder(id);
        }
    }

    /// Puts an unlinked envelope behind the barrier `prev`, or at the front.
    pub(super) fn insert(&mut self, prev: Option<EnvelopeId>, id: EnvelopeId) {
        self.mailbox.queue.insert(&mut self.table.envelopes, prev, id);
        self.record.queued += 1;
        let envelope = &mut self.table.envelopes[id];
        envelope.state = State::Queued;
        let next = envelope.next;
        next.inspect(|&next| self.index_if_peak(next));
        self.index_if_peak(id);
        self.table.add_evictable(id);
    }

    #[inline(always)]
    pub(super) fn unlink(&mut self, id: EnvelopeId) {
        let envelope = &self.table.envelopes[id];
        let has_rule = envelope.kind != Kind::Plain;
        let gap = self.mailbox.queue.remove(&mut self.table.envelopes, id);
        self.record.queued -= 1;
        if gap.prev.is_some() || has_rule || self.mailbox.extras.is_some() {
            self.reborrow().unindex(gap);
        }
    }

    /// `None` if it is only the next in a plain list.
    #[inline(always)]
    fn link_behind(
        &mut self,
        prev: Option<EnvelopeId>,
        (id, urgency): (EnvelopeId, Urgency),
        has_rule: bool,
    ) -> Option<Pushed> {
        let is_plain = !has_rule && self.mailbox.extras.is_none();
        let pushed = match prev.map(|prev| &mut self.table.envelopes[prev]) {
            None if is_plain => return Some(Pushed::First),
            None => Pushed::First,
            Some(prev) => {
                prev.next = Some(id);
                match urgency.outranks(prev.urgency) {
                    false if is_plain => return None,
                    false => Pushed::Behind,
                    true => Pushed::MoreUrgent,
                }
            }
        };
        index(self.table, self.mailbox, self.record, id);
        Some(pushed)
    }

    /// Makes `next` the head, and tells whether there is one.
    #[inline(always)]
    fn advance_head(&mut self, next: Option<EnvelopeId>) -> bool {
        self.mailbox.queue.first = next;
        self.record.queued -= 1;
        match next {
            None => self.mailbox.queue.last = None,
            Some(next) => self.table.envelopes[next].prev = None,
        }
        next.is_some()
    }

    /// A copy to pass to a call that is not inlined, so that this one can stay in registers.
    #[inline(always)]
    fn reborrow(&mut self) -> MailboxMut<'_> {
        self.table.with(self.mailbox, self.record)
    }

    /// The rest of a departure, for an envelope that was more than the first in a list.
    #[inline(never)]
    fn unindex(mut self, gap: Gap) {
        self.remove_peak(gap.id);
        gap.next.inspect(|&next| self.index_if_peak(next));
        self.table.remove_evictable(gap.id);
        gap.close_up(&mut self.mailbox.last_barrier);
        if let Some(extras) = &mut self.mailbox.extras {
            gap.close_up(&mut extras.last_passed);
            gap.close_up(&mut extras.last_ahead_of_replay);
            extras.walks.close_up(gap);
            self.order_departure(gap);
        }
    }

    fn index_if_peak(&mut self, id: EnvelopeId) {
        let envelopes = &mut self.table.envelopes;
        let Envelope { urgency, prev, peak, .. } = envelopes[id];
        if peak.is_none() && prev.is_some_and(|prev| urgency.outranks(envelopes[prev].urgency)) {
            envelopes[id].peak = Some(self.mailbox.extras().peaks.insert(urgency.sort_key(), id));
        }
    }

    fn remove_peak(&mut self, id: EnvelopeId) {
        if let Some(peak) = self.table.envelopes[id].peak.take() {
            self.mailbox.extras().peaks.remove(peak);
        }
    }
}

/// Makes `envelope` the last. It gives the one that was, which is yet to be linked to it.
#[inline(always)]
fn append(
    mailbox: &mut Mailbox,
    record: &mut Record,
    (id, envelope): (EnvelopeId, &mut Envelope),
    rank: (Urgency, u64),
) -> Option<EnvelopeId> {
    let prev = mailbox.queue.last.replace(id);
    (envelope.urgency, envelope.serial) = rank;
    (envelope.state, envelope.prev, envelope.next) = (State::Queued, prev, None);
    record.queued += 1;
    if prev.is_none() {
        mailbox.queue.first = Some(id);
    }
    prev
}

/// The rest of an arrival, for an envelope that is more than the next in a list.
#[inline(never)]
fn index(table: &mut Mailboxes, mailbox: &mut Mailbox, record: &mut Record, id: EnvelopeId) {
    if table.envelopes[id].is_barrier() {
        mailbox.last_barrier = Some(id);
    }
    table.add_evictable(id);
    let mut mailbox = table.with(mailbox, record);
    mailbox.index_if_peak(id);
    mailbox.order_arrival(id);
}
