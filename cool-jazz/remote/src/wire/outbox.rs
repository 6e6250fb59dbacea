//! What waits to be written, the most urgent first.
//!
//! Bytes cannot be overtaken once they are in a buffer, ours or the kernel's. So a message leaves in
//! parts, and only while the peer has read all but a window of what went before.

use std::collections::BTreeMap;
use std::task::Waker;
use std::time::Duration;

use super::frame::{Calls, Frame, PART};
use super::ledger::Ledger;
use crate::budget::{CALL_COST, Charge};
use crate::error::Error;
use crate::terms::{Rank, RankKey, Terms};

/// How much is framed for one write, during which the writer is not preempted.
pub(super) const BATCH: usize = 3 * PART;

pub(crate) enum Parcel {
    Message { channel: u64, calls: Calls, terms: Terms },
    Answer { channel: u64, call: u64, rank: Rank },
}

struct Transfer {
    parcel: Parcel,
    bytes: Vec<u8>,
    sent: usize,
}

pub(super) struct Outbox {
    framed: Vec<u8>,
    /// Equals take turns, a frame at a time.
    transfers: BTreeMap<(RankKey, u64), Transfer>,
    turns: u64,
    /// The channels with a transfer, which is one at most, and who waits for its end.
    senders: Vec<(u64, Option<Waker>)>,
    /// The channels whose `Close` waits for the end of their transfer.
    closing: Vec<u64>,
    pub(super) ledger: Ledger,
    /// How many of the peer's calls have no answer yet.
    calls: usize,
    /// The weight of the answers among the transfers.
    answers: usize,
    /// The size of the buffer that was last taken.
    taken: usize,
    charge: Charge,
    /// How long a frame is on its way.
    pub(super) transit: Duration,
    window: usize,
    unread: usize,
    has_advanced: bool,
}

impl Outbox {
    pub(super) fn new(window: usize, charge: Charge) -> Outbox {
        Outbox {
            framed: Vec::new(),
            transfers: BTreeMap::new(),
            turns: 0,
            senders: Vec::new(),
            closing: Vec::new(),
            ledger: Ledger::default(),
            calls: 0,
            answers: 0,
            taken: 0,
            charge,
            transit: Duration::ZERO,
            window,
            unread: 0,
            has_advanced: false,
        }
    }

    /// Our own messages are left out, as the peer did not ask for them.
    pub(super) fn update_charge(&mut self) {
        let buffers = self.framed.len().max(BATCH) + self.taken.max(BATCH);
        self.charge.set(buffers + self.answers + self.calls * CALL_COST);
    }

    /// Notes a message from the peer, which is owed credit and answers.
    pub(super) fn debit(&mut self, channel: u64, bytes: usize, calls: Calls) -> Result<(), Error> {
        self.calls += usize::from(calls.count);
        self.ledger.debit(channel, bytes)
    }

    /// Adds a frame that goes ahead of all transfers, and behind all credit that is not withheld.
    /// Only a `Close` waits for its channel's message, which the server could not take after it.
    pub(super) fn push(&mut self, frame: &Frame<'_>) {
        match frame {
            Frame::Close { channel } if self.senders.iter().any(|it| it.0 == *channel) => {
                return self.closing.push(*channel);
            }
            // No credit can follow these.
            Frame::Closed { channel } => self.ledger.close(*channel, &mut self.framed),
            Frame::Goodbye { .. } => self.ledger.close_all(&mut self.framed),
            Frame::Unanswered { .. } => self.calls -= 1,
            _ => {}
        }
        self.pay();
        frame.write(&mut self.framed);
    }

    /// Returns whether it has to wait. If so, `bytes` is taken.
    pub(super) fn add(&mut self, parcel: Parcel, bytes: &mut Vec<u8>) -> bool {
        self.calls -= usize::from(matches!(parcel, Parcel::Answer { .. }));
        if bytes.len() <= PART && self.transfers.is_empty() && self.has_window(bytes.len()) {
            self.unread += bytes.len();
            parcel.last_frame(bytes, self.transit).write(&mut self.framed);
            return false;
        }
        let transfer = Transfer { parcel, bytes: std::mem::take(bytes), sent: 0 };
        match transfer.parcel {
            Parcel::Message { channel, .. } => self.senders.push((channel, None)),
            Parcel::Answer { channel, .. } => {
                self.answers += transfer.weight();
                self.ledger.add_answer(channel, transfer.weight());
            }
        }
        self.queue(transfer);
        true
    }

    /// Whether the message of `channel` still waits. If so, `waker` is handed out once it has left.
    pub(super) fn watch(&mut self, channel: u64, waker: &Waker) -> bool {
        let sender = self.senders.iter_mut().find(|sender| sender.0 == channel);
        sender.map(|sender| sender.1 = Some(waker.clone())).is_some()
    }

    pub(super) fn pay(&mut self) {
        self.ledger.pay(&mut self.framed);
    }

    pub(super) fn note_read(&mut self, bytes: u32) -> Result<(), Error> {
        let unread = self.unread.checked_sub(bytes as usize);
        self.unread = unread.ok_or_else(|| Error::protocol("more was read than was sent"))?;
        Ok(())
    }

    /// Swaps the next batch into the empty `out`, and adds to `done` the senders whose messages end
    /// in it. Returns whether another batch is ready.
    pub(super) fn take(&mut self, out: &mut Vec<u8>, done: &mut Vec<Waker>) -> bool {
        while self.framed.len() < BATCH && self.can_advance() {
            self.advance(done);
        }
        if !self.framed.is_empty() {
            // A peer that takes pings but never reports a read must not hold transfers for ever.
            self.has_advanced |= self.transfers.is_empty();
            self.pay();
            std::mem::swap(&mut self.framed, out);
        }
        self.taken = out.len();
        self.can_advance()
    }

    pub(super) fn framed(&mut self) -> &mut Vec<u8> {
        &mut self.framed
    }

    /// Whether something waits, and nothing has moved since this was last asked. `is_blocked` says
    /// that the last batch has not all been written.
    pub(super) fn is_stuck(&mut self, is_blocked: bool) -> bool {
        !std::mem::take(&mut self.has_advanced) && (is_blocked || !self.transfers.is_empty())
    }

    pub(super) fn has_transfers(&self) -> bool {
        !self.transfers.is_empty()
    }

    pub(super) fn has_calls(&self) -> bool {
        self.calls > 0
    }

    pub(super) fn into_senders(self) -> impl Iterator<Item = Waker> {
        self.senders.into_iter().filter_map(|sender| sender.1)
    }

    fn can_advance(&self) -> bool {
        self.transfers.first_key_value().is_some_and(|(_, next)| self.has_window(next.bytes.len()))
    }

    /// Large transfers leave half of the room to small ones.
    fn has_window(&self, size: usize) -> bool {
        self.unread / if size <= PART { 2 } else { 1 } < self.window
    }

    fn advance(&mut self, done: &mut Vec<Waker>) {
        let Some((_, mut transfer)) = self.transfers.pop_first() else { return };
        let rest = &transfer.bytes[transfer.sent..];
        self.has_advanced = true;
        self.unread += rest.len().min(PART);
        if rest.len() > PART {
            let (Parcel::Message { channel: id, .. } | Parcel::Answer { call: id, .. }) =
                transfer.parcel;
            Frame::Part { id, bytes: &rest[..PART] }.write(&mut self.framed);
            transfer.sent += PART;
            return self.queue(transfer);
        }
        transfer.parcel.last_frame(rest, self.transit).write(&mut self.framed);
        match transfer.parcel {
            Parcel::Message { channel, .. } => {
                let ended = self.senders.extract_if(.., |sender| sender.0 == channel);
                done.extend(ended.filter_map(|sender| sender.1));
                for channel in self.closing.extract_if(.., |closing| *closing == channel) {
                    Frame::Close { channel }.write(&mut self.framed);
                }
            }
            Parcel::Answer { channel, .. } => {
                self.answers -= transfer.weight();
                self.ledger.remove_answer(channel, transfer.weight());
            }
        }
    }

    fn queue(&mut self, transfer: Transfer) {
        let (Parcel::Message { terms: Terms { rank, .. }, .. } | Parcel::Answer { rank, .. }) =
            transfer.parcel;
        self.turns += 1;
        self.transfers.insert((rank.key(), self.turns), transfer);
    }
}

impl Transfer {
    fn weight(&self) -> usize {
        CALL_COST + self.bytes.len()
    }
}

impl Parcel {
    /// The constraint goes in the last frame, so that the time spent on the others counts.
    fn last_frame<'a>(&'a self, bytes: &'a [u8], transit: Duration) -> Frame<'a> {
        match *self {
            Parcel::Message { channel, calls, ref terms } => {
                Frame::Message { channel, calls, stamp: terms.stamp(transit), bytes }
            }
            Parcel::Answer { call, .. } => Frame::Answer { call, bytes },
        }
    }
}
