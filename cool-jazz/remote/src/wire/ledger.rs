//! A server's record of the credit that a link has used, and is owed.

use std::collections::BTreeMap;

use super::frame::{Credit, Frame};
use super::{CREDIT_BYTES, CREDIT_MESSAGES};
use crate::error::Error;

/// A channel gets no credit while its waiting answers weigh more. They leave without any credit, so
/// this cannot deadlock.
const MOST_ANSWER_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Ledger {
    channels: BTreeMap<u64, Entry>,
    /// The channels that are owed credit. It rides on the next write, so that it seldom costs one.
    owed: Vec<u64>,
}

#[derive(Default)]
struct Entry {
    /// What has come and has not been paid for.
    used: Credit,
    /// The part of that which has left the server's queue.
    owed: Credit,
    /// The weight of its answers that wait for the line.
    answers: usize,
    is_deferred: bool,
}

impl Ledger {
    /// Notes a message that has come.
    pub(super) fn debit(&mut self, channel: u64, bytes: usize) -> Result<(), Error> {
        let used = &mut self.channels.entry(channel).or_default().used;
        if used.messages >= CREDIT_MESSAGES || used.bytes >= CREDIT_BYTES {
            return Err(Error::protocol("a message was sent without credit"));
        }
        used.messages += 1;
        used.bytes += bytes as u64;
        Ok(())
    }

    /// Returns whether so much is owed that the sender may soon wait for it.
    pub(super) fn owe(&mut self, channel: u64, bytes: usize, is_dropped: bool) -> bool {
        let Some(Entry { owed, .. }) = self.channels.get_mut(&channel) else { return false };
        if owed.messages == 0 {
            self.owed.push(channel);
        }
        owed.messages += 1;
        owed.dropped += u32::from(is_dropped);
        owed.bytes += bytes as u64;
        owed.messages >= CREDIT_MESSAGES / 2 || owed.bytes >= CREDIT_BYTES / 2
    }

    /// Withholds a channel's credit, or stops doing so. Returns whether that is a change.
    pub(super) fn defer(&mut self, channel: u64, is_deferred: bool) -> bool {
        let entry = self.channels.get_mut(&channel);
        entry.is_some_and(|it| std::mem::replace(&mut it.is_deferred, is_deferred) != is_deferred)
    }

    pub(super) fn add_answer(&mut self, channel: u64, weight: usize) {
        self.channels.entry(channel).and_modify(|it| it.answers += weight);
    }

    pub(super) fn remove_answer(&mut self, channel: u64, weight: usize) {
        // A link may have closed the channel and used its number again.
        self.channels
            .entry(channel)
            .and_modify(|it| it.answers = it.answers.saturating_sub(weight));
    }

    /// Writes the credit that is not withheld.
    pub(super) fn pay(&mut self, out: &mut Vec<u8>) {
        self.owed.retain(|&channel| {
            let Some(entry) = self.channels.get_mut(&channel) else { return false };
            let is_withheld = entry.is_deferred || entry.answers > MOST_ANSWER_BYTES;
            if !is_withheld {
                entry.pay(channel, out);
            }
            is_withheld
        });
    }

    /// Writes a channel's last credit.
    pub(super) fn close(&mut self, channel: u64, out: &mut Vec<u8>) {
        self.channels.remove(&channel).iter_mut().for_each(|entry| entry.pay(channel, out));
    }

    pub(super) fn close_all(&mut self, out: &mut Vec<u8>) {
        self.channels.iter_mut().for_each(|(&channel, entry)| entry.pay(channel, out));
    }

    /// Whether every message has left the server's queue.
    pub(super) fn is_drained(&self) -> bool {
        self.channels.values().all(|entry| entry.used.messages <= entry.owed.messages)
    }
}

impl Entry {
    fn pay(&mut self, channel: u64, out: &mut Vec<u8>) {
        let credit = std::mem::take(&mut self.owed);
        if credit.messages > 0 {
            self.used.messages = self.used.messages.saturating_sub(credit.messages);
            self.used.bytes = self.used.bytes.saturating_sub(credit.bytes);
            Frame::Credit { channel, credit }.write(out);
        }
    }
}
