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
/// A channel gets no credit while its waiting answers weigh more. They leave without any credit, so
/// this cannot deadlock.
const MOST_ANSWER_BYTES: usize = 1 << 20;

pub(crate) enum Parcel {
    Message { channel: u64, calls: Calls, terms: Terms },
    Answer { channel: u64, call: u64, rank: Rank },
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
    /// The channels whose `Close` waits for the end of their transfer.
    closing: Vec<u64>,
    /// Credit rides on the next write, so that it seldom costs one.
    owed: Vec<(u64, Credit)>,
    /// The weight of the answers among the transfers, by channel.
    answers: BTreeMap<u64, usize>,
    window: usize,
    unread: usize,
    has_advanced: bool,
}

impl Outbox {
    pub(super) fn new(window: usize) -> Outbox {
        Outbox { window, ..Outbox::default() }
    }

    /// Adds a frame that goes ahead of all transfers, and behind all credit that is not withheld.
    /// Only a `Close` waits for its channel's message, which the server could not take after it.
    pub(super) fn push(&mut self, frame: &Frame<'_>) {
        match frame {
            Frame::Close { channel } if self.senders.iter().any(|it| it.0 == *channel) => {
                return self.closing.push(*channel);
            }
            // No credit can follow these.
            Frame::Closed { channel } => drop(self.answers.remove(channel)),
            Frame::Goodbye { .. } => self.answers.clear(),
            _ => {}
        }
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
        let transfer = Transfer { parcel, bytes: std::mem::take(bytes), sent: 0 };
        match transfer.parcel {
            Parcel::Message { channel, .. } => self.senders.push((channel, None)),
            Parcel::Answer { channel, .. } => {
                *self.answers.entry(channel).or_default() += transfer.weight();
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
        let has_room = |channel| self.answers.get(&channel) <= Some(&MOST_ANSWER_BYTES);
        for (channel, credit) in self.owed.extract_if(.., |owed| has_room(owed.0)) {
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

    /// Whether nothing waits, and no `Read` is still due. One that came to a closed socket would
    /// reset it, and lose what it has yet to send.
    pub(super) fn is_settled(&self) -> bool {
        self.framed.is_empty() && self.transfers.is_empty() && self.unread < PART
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
        match transfer.parcel {
            Parcel::Message { channel, .. } => {
                let ended = self.senders.extract_if(.., |sender| sender.0 == channel);
                done.extend(ended.filter_map(|sender| sender.1));
                for channel in self.closing.extract_if(.., |closing| *closing == channel) {
                    Frame::Close { channel }.write(&mut self.framed);
                }
            }
            Parcel::Answer { channel, .. } => {
                // A channel that has closed is no longer counted.
                let weight = self.answers.remove(&channel).unwrap_or(0);
                if weight > transfer.weight() {
                    self.answers.insert(channel, weight - transfer.weight());
                }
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
        size_of::<Transfer>() + self.bytes.len()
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
