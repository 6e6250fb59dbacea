//! A server's record of the credit that a link has used, and has yet to get back.

use std::collections::{BTreeMap, BTreeSet};

use super::{CREDIT_BYTES, CREDIT_MESSAGES};
use crate::error::Error;
use crate::frame::{Credit, Frame};

/// A channel gets no credit while its waiting answers are larger. They leave without any credit, so
/// this cannot deadlock.
const MAX_ANSWER_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct FlowControl {
    channels: BTreeMap<u64, ChannelCredit>,
    /// The channels that may have credit to write. It goes out with the next write, so that it seldom
    /// costs one. Withheld credit is listed again once it can go.
    pending: BTreeSet<u64>,
    /// What all channels have consumed since credit was last written. Together they can fill the
    /// link's share of our memory, though none has used much of its own credit.
    pending_bytes: u64,
    /// The sum of the channels' own.
    unconsumed: usize,
}

#[derive(Default)]
struct ChannelCredit {
    /// What has come and has not been credited.
    in_flight: Credit,
    /// The part of that which has left the server's queue.
    pending: Credit,
    /// How many of its messages are still in that queue.
    unconsumed: usize,
    /// The charged size of its answers that wait to be written.
    answers: usize,
    is_paused: bool,
}

impl FlowControl {
    /// Records a message that has come.
    pub(super) fn on_received(&mut self, channel: u64, bytes: usize) -> Result<(), Error> {
        let ChannelCredit { in_flight, unconsumed, .. } = self.channels.entry(channel).or_default();
        if in_flight.messages >= CREDIT_MESSAGES || in_flight.bytes >= CREDIT_BYTES {
            return Err(Error::protocol("a message was sent without credit"));
        }
        in_flight.messages += 1;
        in_flight.bytes += bytes as u64;
        *unconsumed += 1;
        self.unconsumed += 1;
        Ok(())
    }

    /// Returns whether so much is pending that the sender may soon wait for it.
    pub(super) fn on_consumed(&mut self, channel: u64, bytes: usize, is_dropped: bool) -> bool {
        let Some(ChannelCredit { pending, unconsumed, .. }) = self.channels.get_mut(&channel)
        else {
            return false;
        };
        if pending.messages == 0 {
            self.pending.insert(channel);
        }
        // A link may have closed the channel and used its number again.
        if *unconsumed > 0 {
            *unconsumed -= 1;
            self.unconsumed -= 1;
        }
        pending.messages += 1;
        pending.dropped += u32::from(is_dropped);
        pending.bytes += bytes as u64;
        self.pending_bytes += bytes as u64;
        pending.messages >= CREDIT_MESSAGES / 2
            || pending.bytes.max(self.pending_bytes) >= CREDIT_BYTES / 2
    }

    /// Withholds a channel's credit, or stops doing so. Returns whether that is a change.
    pub(super) fn set_paused(&mut self, channel: u64, is_paused: bool) -> bool {
        if !is_paused {
            self.pending.insert(channel);
        }
        let entry = self.channels.get_mut(&channel);
        entry.is_some_and(|it| std::mem::replace(&mut it.is_paused, is_paused) != is_paused)
    }

    pub(super) fn add_answer(&mut self, channel: u64, charged_size: usize) {
        self.channels.entry(channel).and_modify(|it| it.answers += charged_size);
    }

    pub(super) fn remove_answer(&mut self, channel: u64, charged_size: usize) {
        // A link may have closed the channel and used its number again.
        self.channels
            .entry(channel)
            .and_modify(|it| it.answers = it.answers.saturating_sub(charged_size));
        self.pending.insert(channel);
    }

    /// Writes the credit that is not withheld.
    pub(super) fn write_credit(&mut self, out: &mut Vec<u8>) {
        self.pending_bytes = 0;
        while let Some(channel) = self.pending.pop_first() {
            if let Some(entry) = self.channels.get_mut(&channel)
                && !(entry.is_paused || entry.answers > MAX_ANSWER_BYTES)
            {
                entry.write_credit(channel, out);
            }
        }
    }

    /// Writes a channel's last credit.
    pub(super) fn close(&mut self, channel: u64, out: &mut Vec<u8>) {
        if let Some(mut entry) = self.channels.remove(&channel) {
            self.unconsumed -= entry.unconsumed;
            entry.write_credit(channel, out);
        }
    }

    pub(super) fn close_all(&mut self, out: &mut Vec<u8>) {
        self.channels.iter_mut().for_each(|(&channel, entry)| entry.write_credit(channel, out));
    }

    /// Whether every message has left the server's queue.
    pub(super) fn is_all_consumed(&self) -> bool {
        self.unconsumed == 0
    }
}

impl ChannelCredit {
    fn write_credit(&mut self, channel: u64, out: &mut Vec<u8>) {
        let credit = std::mem::take(&mut self.pending);
        if credit.messages > 0 {
            self.in_flight.messages = self.in_flight.messages.saturating_sub(credit.messages);
            self.in_flight.bytes = self.in_flight.bytes.saturating_sub(credit.bytes);
            Frame::Credit { channel, credit }.write(out);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn withheld_credit_is_not_looked_at_again_until_it_can_go() {
        let (mut flow_control, mut out) = (FlowControl::default(), Vec::new());
        for channel in 0..1000 {
            flow_control.on_received(channel, 1).unwrap();
            flow_control.set_paused(channel, true);
            assert!(!flow_control.is_all_consumed());
            flow_control.on_consumed(channel, 1, false);
            assert_eq!(flow_control.pending.len(), 1);
            flow_control.write_credit(&mut out);
        }
        assert!(out.is_empty() && flow_control.is_all_consumed());
        flow_control.set_paused(7, false);
        flow_control.write_credit(&mut out);
        let (frame, size) = Frame::parse(&out).unwrap().unwrap();
        assert!(matches!(frame, Frame::Credit { channel: 7, .. }) && size == out.len());
    }
}
