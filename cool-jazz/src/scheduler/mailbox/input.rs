//! An input is one way into a mailbox, with room of its own. Each set of port clones has one.

use std::any::Any;
use std::ops::Index;
use std::sync::Arc;
use std::time::Duration;

use cool_jazz_collections::{List, Place, RankedQueue, pooled};
use sched_policies::{Constraint, ThreadId};

use super::sender_queue::SenderQueue;
use super::{Freed, Kind, Mailbox, MailboxMut, Mailboxes, Payload};
use crate::exit_state::Exit;
use crate::mailbox_rules::{Late, Overflow};
use crate::scheduler::ids::{EnvelopeId, InputId, WaitId};

#[derive(Clone, Copy)]
pub(crate) struct InputConfig {
    pub(crate) capacity: u32,
    pub(crate) overflow: Overflow,
    /// It has an admission test, for which it keeps the expected cost of its pending envelopes.
    pub(crate) tracks_backlog: bool,
}

/// The counts are kept apart, or the compiler updates them in overlapping pairs, which stalls.
#[repr(C)]
pub(crate) struct Input {
    pub(super) extras: Option<pooled::Box<InputExtras>>,
    dropped: u64,
    /// Room taken by permits and by unreleased, queued and saved envelopes.
    used: u32,
    capacity: u32,
    /// Unreleased and queued envelopes, which the end notice must follow.
    pending: u32,
    /// `None` once the thread has ended.
    thread: Option<ThreadId>,
    /// The ports, envelopes and jobs that refer to this record.
    refs: u32,
    /// Among its mailbox's [`OtherInputs`], unless it is the main one.
    place: Option<Place>,
    /// How many more drops of a port than one it takes to close it.
    more_ports: u32,
    overflow: Overflow,
    state: State,
    /// Neither it nor its mailbox has a rule about the messages that it accepts.
    is_plain: bool,
    /// It is counted in [`OtherInputs::waited_at`].
    is_waited_at: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Open,
    /// It accepts nothing, and those who wait at it are yet to be told.
    Closing,
    Closed,
}

/// What an input needs only once it fills up, or by its rules.
#[derive(Default)]
pub(super) struct InputExtras {
    pub(super) senders: SenderQueue,
    pub(super) close_waiters: RankedQueue<((u64, u64), u64), WaitId>,
    /// The queued envelopes that overflow may drop, the first to go first.
    evictable: RankedQueue<((u64, u64), u64), EnvelopeId>,
    /// They would keep it from ending.
    unreleasable: List<EnvelopeId>,
    end_notice: Option<EnvelopeId>,
    /// That of its thread, if that has closed it.
    failure: Option<Arc<Exit>>,
    backlog: Option<Duration>,
}

/// The inputs of a mailbox other than its main one.
#[derive(Default)]
pub(super) struct OtherInputs {
    unclosed: List<InputId>,
    closed: List<InputId>,
    /// The sums of their capacities: of all, and of the unclosed.
    capacity: u64,
    unclosed_capacity: u64,
    /// At how many of them senders wait.
    waited_at: usize,
}

impl Input {
    /// The thread that it leads to, until that ends.
    #[inline]
    pub(crate) fn thread(&self) -> Option<ThreadId> {
        self.thread
    }

    /// The thread that it leads to, while it is open.
    #[inline]
    pub(crate) fn receiver(&self) -> Option<ThreadId> {
        self.thread.filter(|_| self.is_open())
    }

    #[inline(always)]
    pub(crate) fn is_open(&self) -> bool {
        self.state == State::Open
    }

    /// Whether closing it has left nothing to do.
    pub(crate) fn is_closed(&self) -> bool {
        self.state == State::Closed
    }

    pub(crate) fn refuses(&self) -> bool {
        self.overflow == Overflow::Refuse
    }

    #[inline]
    pub(crate) fn drops(&self) -> bool {
        matches!(self.overflow, Overflow::DropOldest | Overflow::DropLeastUrgent)
    }

    /// Whether it has room that has not been granted to a sender.
    #[inline(always)]
    pub(crate) fn has_capacity(&self) -> bool {
        self.is_open() && self.promised() < self.capacity as usize
    }

    /// Whether it has granted room that it no longer has.
    pub(crate) fn is_overcommitted(&self) -> bool {
        self.promised() > self.capacity as usize
    }

    pub(crate) fn is_overfull(&self) -> bool {
        self.used > self.capacity
    }

    pub(crate) fn first_evictable(&self) -> Option<EnvelopeId> {
        Some(self.extras.as_ref()?.evictable.peek()?.1)
    }

    pub(crate) fn last_unreleasable(&self) -> Option<EnvelopeId> {
        self.extras.as_ref()?.unreleasable.back()
    }

    pub(crate) fn has_end_notice(&self) -> bool {
        self.extras.as_ref().is_some_and(|extras| extras.end_notice.is_some())
    }

    /// How many messages are pending, and their expected cost.
    pub(crate) fn load(&self) -> (usize, Duration) {
        (self.pending as usize, self.extras.as_ref().and_then(|it| it.backlog).unwrap_or_default())
    }

    pub(crate) fn dropped(&self) -> u64 {
        self.dropped
    }

    /// The failure that has closed it.
    pub(crate) fn failure(&self) -> Option<&Arc<Exit>> {
        self.extras.as_ref()?.failure.as_ref()
    }

    pub(super) fn extras(&mut self) -> &mut InputExtras {
        self.extras.get_or_insert_default()
    }

    #[inline(always)]
    pub(super) fn take_permit(&mut self) {
        self.used += 1;
    }

    /// Counts a new envelope, in room that has been taken.
    #[inline(always)]
    pub(super) fn count_envelope(&mut self) {
        (self.refs, self.pending) = (self.refs + 1, self.pending + 1);
    }

    #[inline(always)]
    fn promised(&self) -> usize {
        self.used as usize + self.extras.as_ref().map_or(0, |extras| extras.senders.granted())
    }

    #[inline(always)]
    fn is_anyone_waiting(&self) -> bool {
        self.extras.as_ref().is_some_and(|extras| extras.senders.is_anyone_waiting())
    }

    /// Frees an envelope's room. If false, there is more to be done about that.
    #[inline(always)]
    fn free_room(&mut self, was_pending: bool) -> bool {
        self.used -= 1;
        self.pending -= u32::from(was_pending);
        self.extras.as_ref().is_none_or(|extras| {
            self.is_open() && extras.backlog.is_none() && !extras.senders.is_anyone_waiting()
        })
    }

    #[inline]
    fn backlog(&mut self) -> Option<&mut Duration> {
        self.extras.as_mut()?.backlog.as_mut()
    }
}

impl Mailboxes {
    /// Takes room at `id` and an envelope, if it has no rule about the messages that it accepts, both
    /// are to hand, and `check` accepts its thread.
    #[inline(always)]
    pub(crate) fn plain_permit<R>(
        &mut self,
        id: InputId,
        check: impl FnOnce(ThreadId) -> Option<R>,
    ) -> Option<(EnvelopeId, R)> {
        let input = &mut self.inputs[id];
        let checked = check(input.thread.filter(|_| input.is_plain && input.has_capacity())?)?;
        let envelope = self.envelopes.take_free()?;
        input.take_permit();
        input.count_envelope();
        Some((envelope, checked))
    }

    /// Takes room for one message, even if there is none.
    #[inline]
    pub(crate) fn take_permit(&mut self, id: InputId) {
        self.inputs[id].take_permit();
    }

    pub(crate) fn return_permit(&mut self, id: InputId) {
        self.inputs[id].used -= 1;
    }

    pub(crate) fn count_dropped(&mut self, id: InputId) {
        self.inputs[id].dropped += 1;
    }

    /// Keeps `id` open for one more drop of a port.
    pub(crate) fn add_port(&mut self, id: InputId) {
        self.ref_input(id);
        self.inputs[id].more_ports += 1;
    }

    /// True if it was the last. The caller has the port's reference.
    #[must_use]
    pub(crate) fn remove_port(&mut self, id: InputId) -> bool {
        let more_ports = &mut self.inputs[id].more_ports;
        std::mem::replace(more_ports, more_ports.saturating_sub(1)) == 0
    }

    pub(crate) fn ref_input(&mut self, id: InputId) {
        self.inputs[id].refs += 1;
    }

    /// True if that was the last reference, and it is to be [freed](Mailboxes::free_input).
    #[inline(always)]
    #[must_use]
    pub(crate) fn unref_input(&mut self, id: InputId) -> bool {
        let input = &mut self.inputs[id];
        input.refs -= 1;
        input.refs == 0
    }

    /// `mailbox` is the one that it leads to, if any. It gives what has to be dropped later.
    #[must_use]
    pub(crate) fn free_input(
        &mut self,
        id: InputId,
        mailbox: Option<&mut Mailbox>,
    ) -> Option<Arc<Exit>> {
        mailbox.into_iter().for_each(|mailbox| self.detach(id, mailbox));
        let extras = self.inputs[id].extras.take();
        self.inputs.release(id);
        extras?.failure.take()
    }

    /// The end notice of `id`, for the caller to push, if its time has come.
    pub(crate) fn take_due_end_notice(&mut self, id: InputId) -> Option<EnvelopeId> {
        let input = &mut self.inputs[id];
        let is_due = !input.is_open() && input.pending == 0;
        input.extras.as_mut()?.end_notice.take_if(|_| is_due)
    }

    /// An input of `mailbox` that is not yet [closed](Input::is_closed). The main one comes last.
    pub(crate) fn unclosed_input(&self, mailbox: &Mailbox) -> Option<InputId> {
        let other = mailbox.other_inputs().and_then(|others| others.unclosed.front());
        other.or(mailbox.main.filter(|&main| !self.inputs[main].is_closed()))
    }

    /// The sum of the capacities of its inputs.
    pub(crate) fn capacity(&self, mailbox: &Mailbox) -> usize {
        let main = mailbox.main.map_or(0, |main| self.inputs[main].capacity as usize);
        main + mailbox.other_inputs().map_or(0, |others| others.capacity as usize)
    }

    /// Whether senders wait at every way into `mailbox`, whose room is all taken by messages that
    /// have been saved or passed over. It has `queued` envelopes.
    pub(crate) fn is_full_of_set_aside(&self, mailbox: &Mailbox, queued: u32) -> bool {
        let Some(extras) = mailbox.extras.as_ref().filter(|it| it.tickers.is_empty()) else {
            return false;
        };
        // A receive that waits has passed all of them.
        let passed = if extras.is_passing && extras.receiver.is_some() { queued } else { 0 };
        let main = mailbox.main.map(|main| &self.inputs[main]).filter(|main| main.is_open());
        let others = mailbox.other_inputs();
        let room = main.map_or(0, |main| main.capacity.into())
            + others.map_or(0, |others| others.unclosed_capacity);
        main.is_none_or(Input::is_anyone_waiting)
            && others.is_none_or(|others| others.waited_at == others.unclosed.len())
            && (1..=u64::from(extras.set_aside) + u64::from(passed)).contains(&room)
    }

    /// Gives up the room of an envelope that is handled or dropped.
    #[inline(always)]
    pub(super) fn free_room(&mut self, id: EnvelopeId, was_pending: bool) -> Freed {
        let envelope = &mut self.envelopes[id];
        let (input, pool_input) = (envelope.input, envelope.pool_input.take());
        let input = input.filter(|&input| !self.inputs[input].free_room(was_pending));
        if let Some(input) = input.filter(|_| was_pending) {
            self.shorten_backlog(input, id);
        }
        Freed { input, pool_input }
    }

    /// The same for the head of a plain mailbox, as `released` other envelopes of `input` go.
    #[inline(always)]
    pub(super) fn free_plain_room(
        &mut self,
        input: InputId,
        id: EnvelopeId,
        released: u32,
    ) -> Option<InputId> {
        let counts = &mut self.inputs[input];
        counts.refs -= released;
        if counts.free_room(true) {
            return None;
        }
        self.shorten_backlog(input, id);
        Some(input)
    }

    /// A saved envelope is queued again.
    pub(super) fn add_pending(&mut self, id: EnvelopeId) {
        let envelope = &self.envelopes[id];
        let Some(input) = envelope.input.map(|input| &mut self.inputs[input]) else { return };
        input.pending += 1;
        if let Some(backlog) = input.backlog() {
            *backlog += envelope.constraint.cost().unwrap_or_default();
        }
    }

    pub(super) fn add_evictable(&mut self, id: EnvelopeId) {
        let envelope = &mut self.envelopes[id];
        let Some(input) = envelope.input.filter(|_| envelope.kind == Kind::Evictable) else {
            return;
        };
        let (input, (class, key)) = (&mut self.inputs[input], envelope.urgency.sort_key());
        let rank = match input.overflow {
            // Among equals the newest goes, as it would have been served last.
            Overflow::DropLeastUrgent => ((!class, !key), !envelope.serial),
            _ => ((0, 0), envelope.serial),
        };
        envelope.at_input = Some(input.extras().evictable.insert(rank, id));
    }

    pub(super) fn remove_evictable(&mut self, id: EnvelopeId) {
        let envelope = &mut self.envelopes[id];
        if let Some((place, input)) = envelope.at_input.take().zip(envelope.input) {
            self.inputs[input].extras().evictable.remove(place);
        }
    }

    pub(super) fn add_unreleasable(&mut self, id: EnvelopeId) {
        let envelope = &mut self.envelopes[id];
        let list = envelope.input.map(|input| &mut self.inputs[input].extras().unreleasable);
        envelope.at_input = list.map(|list| list.push_back(id));
    }

    pub(super) fn remove_unreleasable(&mut self, id: EnvelopeId) {
        let envelope = &mut self.envelopes[id];
        if let Some((place, input)) = envelope.at_input.take().zip(envelope.input) {
            self.inputs[input].extras().unreleasable.remove(place);
        }
    }

    #[inline(never)]
    fn shorten_backlog(&mut self, input: InputId, id: EnvelopeId) {
        if let Some(backlog) = self.inputs[input].backlog() {
            *backlog -= self.envelopes[id].constraint.cost().unwrap_or_default();
        }
    }

    /// `id` is closed.
    fn detach(&mut self, id: InputId, mailbox: &mut Mailbox) {
        let input = &mut self.inputs[id];
        input.thread = None;
        let Some(place) = input.place.take() else { return mailbox.main = None };
        let others = mailbox.other_inputs_mut();
        others.closed.remove(place);
        others.capacity -= u64::from(input.capacity);
    }
}

impl Mailbox {
    pub(crate) fn main_input(&self) -> Option<InputId> {
        self.main
    }

    fn other_inputs(&self) -> Option<&OtherInputs> {
        self.extras.as_ref()?.other_inputs.as_deref()
    }

    fn other_inputs_mut(&mut self) -> &mut OtherInputs {
        self.extras().other_inputs.get_or_insert_default()
    }
}

impl MailboxMut<'_> {
    /// Adds an input, with one reference. It keeps the `Option<M>` in `end_notice` for its end.
    pub(crate) fn add_input(
        &mut self,
        config: InputConfig,
        end_notice: Option<&mut dyn Any>,
    ) -> InputId {
        let (id, others) = (self.new_input(config), self.mailbox.other_inputs_mut());
        others.capacity += u64::from(config.capacity);
        others.unclosed_capacity += u64::from(config.capacity);
        self.table.inputs[id].place = Some(others.unclosed.push_back(id));
        if let Some(message) = end_notice {
            let slot = self.table.stores.get(self.mailbox.store).put(message);
            let notice = self.table.new_envelope(self.record.id, Payload::Stored(slot), None);
            self.table.inputs[id].extras().end_notice = Some(notice);
        }
        id
    }

    /// Makes an unlinked envelope for the `Option<M>` in `message`, with a permit that the caller has
    /// taken at `id`. `constrain` fills in its constraint.
    pub(crate) fn admit(
        &mut self,
        id: InputId,
        message: &mut dyn Any,
        kind: Kind,
        constrain: impl FnOnce(&mut Constraint),
    ) -> EnvelopeId {
        let slot = self.table.stores.get(self.mailbox.store).put(message);
        let new = self.table.new_envelope(self.record.id, Payload::Stored(slot), Some(id));
        let (envelope, input) = (&mut self.table.envelopes[new], &mut self.table.inputs[id]);
        envelope.kind = kind;
        constrain(&mut envelope.constraint);
        input.count_envelope();
        if let Some(backlog) = input.backlog() {
            *backlog += envelope.constraint.cost().unwrap_or_default();
        }
        new
    }

    /// Has the open input `id` refuse messages from now on.
    pub(crate) fn begin_closing_input(&mut self, id: InputId) {
        let input = &mut self.table.inputs[id];
        input.state = State::Closing;
        if let Some(failure) = self.mailbox.extras.as_ref().and_then(|it| it.failure.clone()) {
            input.extras().failure = Some(failure);
        }
    }

    /// Nobody waits at `id` any more.
    pub(crate) fn finish_closing_input(&mut self, id: InputId) {
        let input = &mut self.table.inputs[id];
        input.state = State::Closed;
        if let Some(place) = &mut input.place {
            let others = self.mailbox.other_inputs_mut();
            *place = others.closed.push_back(others.unclosed.remove(*place));
            others.unclosed_capacity -= u64::from(input.capacity);
        }
    }

    /// Has one input of a closed mailbox lead nowhere. False if none is left.
    pub(crate) fn detach_input(&mut self) -> bool {
        let input = self.mailbox.main.or_else(|| self.mailbox.other_inputs()?.closed.front());
        input.inspect(|&input| self.table.detach(input, self.mailbox)).is_some()
    }

    pub(super) fn new_input(&mut self, config: InputConfig) -> InputId {
        self.record.capacity = self.record.capacity.max(config.capacity);
        let mut input = Input {
            extras: None,
            dropped: 0,
            used: 0,
            capacity: config.capacity,
            pending: 0,
            thread: Some(self.record.id),
            refs: 1,
            place: None,
            more_ports: 0,
            overflow: config.overflow,
            state: State::Open,
            is_plain: matches!(config.overflow, Overflow::Wait | Overflow::Refuse)
                && self.mailbox.late == Late::Keep
                && !(self.mailbox.ignores_constraints || config.tracks_backlog),
            is_waited_at: false,
        };
        if config.tracks_backlog {
            input.extras().backlog = Some(Duration::ZERO);
        }
        self.table.inputs.insert(input)
    }

    /// A sender has joined or left those that wait at `id`.
    pub(super) fn count_waiting(&mut self, id: InputId) {
        let input = &mut self.table.inputs[id];
        let is_waited_at = input.place.is_some() && input.is_anyone_waiting();
        match (std::mem::replace(&mut input.is_waited_at, is_waited_at), is_waited_at) {
            (false, true) => self.mailbox.other_inputs_mut().waited_at += 1,
            (true, false) => self.mailbox.other_inputs_mut().waited_at -= 1,
            _ => {}
        }
    }
}

impl Index<InputId> for Mailboxes {
    type Output = Input;

    #[inline(always)]
    #[cfg_attr(debug_assertions, track_caller)]
    fn index(&self, id: InputId) -> &Input {
        &self.inputs[id]
    }
}
