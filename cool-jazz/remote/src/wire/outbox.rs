//! What waits to be written, the most urgent first.
//!
//! Bytes cannot be overtaken once they are in a buffer, ours or the kernel's. So a message leaves in
//! parts, and only while the peer has read all but a window of what went before.

use std::collections::BTreeMap;
use std::task::Waker;

use super::frame::{Calls, Credit, Frame, PART};
use super::{CREDIT_BYTES, CREDIT_MESSAGES};
use crate::error::Error;
use crate::terms::{Rank, RankKey, Terms};

/// How much is framed for one write, during which the writer is not preempted.
const BATCH: usize = 3 * PART;

pub(crate) enum Parcel {
    Message { channel: u64, calls: Calls, terms: Terms },
    Answer { call: u64, rank: Rank },
}

struct Transfer {
    parcel: Parcel,
    bytes: Vec<u8>,
    sent: usize,
}

#[derive(Default)]
pub(super) struct Outbox {
    framed: Vec<u8>,
    /// Equals take turns, a frame at a time.
    transfers: BTreeMap<(RankKey, u64), Transfer>,
    turns: u64,
    /// The channels with a transfer, which is one at most, and who waits for its end.
    senders: Vec<(u64, Option<Waker>)>,
    /// Credit rides on the next write, so that it seldom costs one.
    owed: Vec<(u64, Credit)>,
    window: usize,
    unread: usize,
    has_advanced: bool,
}

impl Outbox {
    pub(super) fn new(window: usize) -> Outbox {
        Outbox { window, ..Outbox::default() }
    }

    /// Adds a frame that goes ahead of all transfers, and behind all credit.
    pub(super) fn push(&mut self, frame: &Frame<'_>) {
        self.pay();
        frame.write(&mut self.framed);
    }

    /// Returns whether it has to wait. If so, `bytes` is taken.
    pub(super) fn add(&mut self, parcel: Parcel, bytes: &mut Vec<u8>) -> bool {
        if bytes.len() <= PART && self.transfers.is_empty() && self.has_window(bytes.len()) {
            self.unread += bytes.len();
            parcel.last_frame(bytes).write(&mut self.framed);
            return false;
        }
        if let Parcel::Message { channel, .. } = parcel {
            self.senders.push((channel, None));
        }
        self.queue(Transfer { parcel, bytes: std::mem::take(bytes), sent: 0 });
        true
    }

    /// Whether the message of `channel` still waits. If so, `waker` is handed out once it has left.
    pub(super) fn watch(&mut self, channel: u64, waker: &Waker) -> bool {
        let sender = self.senders.iter_mut().find(|sender| sender.0 == channel);
        sender.map(|sender| sender.1 = Some(waker.clone())).is_some()
    }

    /// Returns whether so much is owed that the sender may soon wait for it.
    pub(super) fn owe(&mut self, channel: u64, bytes: usize, is_dropped: bool) -> bool {
        let index = self.owed.iter().position(|owed| owed.0 == channel).unwrap_or_else(|| {
            self.owed.push((channel, Credit::default()));
            self.owed.len() - 1
        });
        let credit = &mut self.owed[index].1;
        credit.messages += 1;
        credit.dropped += u32::from(is_dropped);
        credit.bytes += bytes as u64;
        let is_due = credit.messages >= CREDIT_MESSAGES / 2 || credit.bytes >= CREDIT_BYTES / 2;
        if is_due {
            self.pay();
        }
        is_due
    }

    pub(super) fn pay(&mut self) {
        for (channel, credit) in self.owed.drain(..) {
            Frame::Credit { channel, credit }.write(&mut self.framed);
        }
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
        transfer.parcel.last_frame(rest).write(&mut self.framed);
        if let Parcel::Message { channel, .. } = transfer.parcel {
            let ended = self.senders.extract_if(.., |sender| sender.0 == channel);
            done.extend(ended.filter_map(|sender| sender.1));
        }
    }

    fn queue(&mut self, transfer: Transfer) {
        let (Parcel::Message { terms: Terms { rank, .. }, .. } | Parcel::Answer { rank, .. }) =
            transfer.parcel;
        self.turns += 1;
        self.transfers.insert((rank.key(), self.turns), transfer);
    }
}

impl Parcel {
    /// The constraint goes in the last frame, so that the time spent on the others counts.
    fn last_frame<'a>(&'a self, bytes: &'a [u8]) -> Frame<'a> {
        match *self {
            Parcel::Message { channel, calls, ref terms } => {
                Frame::Message { channel, calls, stamp: terms.stamp(), bytes }
            }
            Parcel::Answer { call, .. } => Frame::Answer { call, bytes },
        }
    }
}
