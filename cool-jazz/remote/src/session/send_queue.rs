//! What waits to be written, the most urgent first.
//!
//! Bytes cannot be overtaken once they are in a buffer, ours or the kernel's. So a message leaves in
//! parts, and only while the peer has read all but a window of what went before.

use std::collections::BTreeMap;
use std::task::Waker;
use std::time::Duration;

use super::flow_control::FlowControl;
use crate::budget::{CALL_COST, Charge};
use crate::error::Error;
use crate::frame::{Calls, Frame, PART};
use crate::options::{SendOptions, Urgency, UrgencyKey};

/// How much is framed for one write, during which the writer is not preempted.
pub(super) const BATCH: usize = 3 * PART;

pub(crate) enum Outgoing {
    Message { channel: u64, calls: Calls, options: SendOptions },
    Answer { channel: u64, call: u64, urgency: Urgency },
}

struct Transfer {
    outgoing: Outgoing,
    bytes: Vec<u8>,
    sent: usize,
}

#[derive(Default)]
struct Sender {
    /// Who waits for the end of the transfer.
    waker: Option<Waker>,
    /// The channel's `Close` waits for that too.
    is_closing: bool,
}

pub(super) struct SendQueue {
    encoded: Vec<u8>,
    /// Equals take turns, a frame at a time.
    transfers: BTreeMap<(UrgencyKey, u64), Transfer>,
    next_sequence: u64,
    /// The channels with a transfer, which is one at most.
    senders: BTreeMap<u64, Sender>,
    pub(super) flow_control: FlowControl,
    /// How many of the peer's calls have no answer yet.
    calls: usize,
    /// The charged size of the answers among the transfers.
    answers: usize,
    /// The size of the buffer that was last taken.
    batch_len: usize,
    charge: Charge,
    /// Half of the round-trip time.
    pub(super) one_way_delay: Duration,
    window: usize,
    unacked: usize,
    made_progress: bool,
}

impl SendQueue {
    pub(super) fn new(window: usize, charge: Charge) -> SendQueue {
        SendQueue {
            encoded: Vec::new(),
            transfers: BTreeMap::new(),
            next_sequence: 0,
            senders: BTreeMap::new(),
            flow_control: FlowControl::default(),
            calls: 0,
            answers: 0,
            batch_len: 0,
            charge,
            one_way_delay: Duration::ZERO,
            window,
            unacked: 0,
            made_progress: false,
        }
    }

    /// Our own messages are left out, as the peer did not ask for them.
    pub(super) fn update_charge(&mut self) {
        let buffers = self.encoded.len().max(BATCH) + self.batch_len.max(BATCH);
        self.charge.set(buffers + self.answers + self.calls * CALL_COST);
    }

    /// Records a message from the peer, which must get credit and answers.
    pub(super) fn on_received(
        &mut self,
        channel: u64,
        bytes: usize,
        calls: Calls,
    ) -> Result<(), Error> {
        self.calls += usize::from(calls.count);
        self.flow_control.on_received(channel, bytes)
    }

    /// Adds a frame that goes ahead of all transfers, and behind all credit that is not withheld.
    /// Only a `Close` waits for its channel's message, which the server could not take after it.
    pub(super) fn push(&mut self, frame: &Frame<'_>) {
        match frame {
            Frame::Close { channel } => {
                if let Some(sender) = self.senders.get_mut(channel) {
                    return sender.is_closing = true;
                }
            }
            // No credit can follow these.
            Frame::Closed { channel } => self.flow_control.close(*channel, &mut self.encoded),
            Frame::Goodbye { .. } => self.flow_control.close_all(&mut self.encoded),
            Frame::Unanswered { .. } => self.calls -= 1,
            _ => {}
        }
        self.write_credit();
        frame.write(&mut self.encoded);
    }

    /// Returns whether it has to wait. If so, `bytes` is taken.
    pub(super) fn add(&mut self, outgoing: Outgoing, bytes: &mut Vec<u8>) -> bool {
        self.calls -= usize::from(matches!(outgoing, Outgoing::Answer { .. }));
        if bytes.len() <= PART && self.transfers.is_empty() && self.has_window(bytes.len()) {
            self.unacked += bytes.len();
            outgoing.last_frame(bytes, self.one_way_delay).write(&mut self.encoded);
            return false;
        }
        let transfer = Transfer { outgoing, bytes: std::mem::take(bytes), sent: 0 };
        match transfer.outgoing {
            Outgoing::Message { channel, .. } => {
                drop(self.senders.insert(channel, Sender::default()))
            }
            Outgoing::Answer { channel, .. } => {
                self.answers += transfer.charged_size();
                self.flow_control.add_answer(channel, transfer.charged_size());
            }
        }
        self.queue(transfer);
        true
    }

    /// Whether the message of `channel` still waits. If so, `waker` is handed out once it has left.
    pub(super) fn watch(&mut self, channel: u64, waker: &Waker) -> bool {
        self.senders.get_mut(&channel).map(|sender| sender.waker = Some(waker.clone())).is_some()
    }

    pub(super) fn write_credit(&mut self) {
        self.flow_control.write_credit(&mut self.encoded);
    }

    pub(super) fn on_ack(&mut self, bytes: u32) -> Result<(), Error> {
        let unacked = self.unacked.checked_sub(bytes as usize);
        self.unacked = unacked.ok_or_else(|| Error::protocol("more was read than was sent"))?;
        Ok(())
    }

    /// Swaps the next batch into the empty `out`, and adds to `done` the senders whose messages end
    /// in it. Returns whether another batch is ready.
    pub(super) fn take(&mut self, out: &mut Vec<u8>, done: &mut Vec<Waker>) -> bool {
        while self.encoded.len() < BATCH && self.can_advance() {
            self.advance(done);
        }
        if !self.encoded.is_empty() {
            // A peer that takes pings but never reports a read must not hold transfers for ever.
            self.made_progress |= self.transfers.is_empty();
            self.write_credit();
            std::mem::swap(&mut self.encoded, out);
        }
        self.batch_len = out.len();
        self.can_advance()
    }

    pub(super) fn encoded(&mut self) -> &mut Vec<u8> {
        &mut self.encoded
    }

    /// Whether something waits, and nothing has moved since this was last asked. `is_blocked` says
    /// that the last batch has not all been written.
    pub(super) fn is_stuck(&mut self, is_blocked: bool) -> bool {
        !std::mem::take(&mut self.made_progress) && (is_blocked || !self.transfers.is_empty())
    }

    pub(super) fn has_transfers(&self) -> bool {
        !self.transfers.is_empty()
    }

    pub(super) fn has_calls(&self) -> bool {
        self.calls > 0
    }

    pub(super) fn into_senders(self) -> impl Iterator<Item = Waker> {
        self.senders.into_values().filter_map(|sender| sender.waker)
    }

    fn can_advance(&self) -> bool {
        self.transfers.first_key_value().is_some_and(|(_, next)| self.has_window(next.bytes.len()))
    }

    /// Large transfers leave half of the room to small ones.
    fn has_window(&self, size: usize) -> bool {
        self.unacked / if size <= PART { 2 } else { 1 } < self.window
    }

    fn advance(&mut self, done: &mut Vec<Waker>) {
        let Some((_, mut transfer)) = self.transfers.pop_first() else { return };
        let rest = &transfer.bytes[transfer.sent..];
        self.made_progress = true;
        self.unacked += rest.len().min(PART);
        if rest.len() > PART {
            let (Outgoing::Message { channel: id, .. } | Outgoing::Answer { call: id, .. }) =
                transfer.outgoing;
            Frame::Part { id, bytes: &rest[..PART] }.write(&mut self.encoded);
            transfer.sent += PART;
            return self.queue(transfer);
        }
        transfer.outgoing.last_frame(rest, self.one_way_delay).write(&mut self.encoded);
        match transfer.outgoing {
            Outgoing::Message { channel, .. } => {
                let sender = self.senders.remove(&channel).unwrap_or_default();
                done.extend(sender.waker);
                if sender.is_closing {
                    Frame::Close { channel }.write(&mut self.encoded);
                }
            }
            Outgoing::Answer { channel, .. } => {
                self.answers -= transfer.charged_size();
                self.flow_control.remove_answer(channel, transfer.charged_size());
            }
        }
    }

    fn queue(&mut self, transfer: Transfer) {
        let (Outgoing::Message { options: SendOptions { urgency, .. }, .. }
        | Outgoing::Answer { urgency, .. }) = transfer.outgoing;
        self.next_sequence += 1;
        self.transfers.insert((urgency.key(), self.next_sequence), transfer);
    }
}

impl Transfer {
    fn charged_size(&self) -> usize {
        CALL_COST + self.bytes.len()
    }
}

impl Outgoing {
    /// The constraint goes in the last frame, so that the time spent on the others counts.
    fn last_frame<'a>(&'a self, bytes: &'a [u8], one_way_delay: Duration) -> Frame<'a> {
        match *self {
            Outgoing::Message { channel, calls, ref options } => {
                Frame::Message { channel, calls, constraint: options.to_wire(one_way_delay), bytes }
            }
            Outgoing::Answer { call, .. } => Frame::Answer { call, bytes },
        }
    }
}
