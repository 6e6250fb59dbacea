//! The recorder's memory: a ring of blocks, each of which can be understood without the others.
//!
//! It lives under the scheduler's lock. Readers copy one block at a time, so they hold that lock
//! for about a microsecond. A reader can *keep* blocks from being overwritten; events that then
//! find no room are lost, and counted.

use std::ops::Range;

use sched_policies::Time;

use super::format::wire::{Field, MAX_RECORD_LEN, Out};
use super::format::{Frame, Kind, ThreadNo};

pub(crate) const BLOCK: usize = 32 << 10;
pub(crate) const MIN_BLOCKS: usize = 4;

/// What one decision can write: the time, an event, and the threads that it mentions.
const RESERVE: usize = 2 * MAX_RECORD_LEN;

pub(crate) struct Ring {
    bytes: Box<[u8]>,
    /// How full each block is, but for the head.
    lengths: Box<[usize]>,
    /// The number of the block being written. Blocks count from 1, and 0 is empty.
    head: u64,
    /// Where the head starts in `bytes`, and where the next record goes.
    start: usize,
    at: usize,
    /// From here on, the head may be too full for a decision.
    limit: usize,
    kept_from: Option<u64>,
    /// From this block on, half the room that `kept_from` left has been used.
    pressure_from: u64,
    clock: Time,
    pub(crate) events: u64,
    pub(crate) lost: u64,
    /// Lost since the head began.
    pub(crate) lost_lately: u64,
}

/// A place in the stream of records.
#[derive(Clone, Copy)]
pub(crate) struct Cursor {
    block: u64,
    offset: usize,
}

impl Cursor {
    pub(crate) const START: Cursor = Cursor { block: 1, offset: 0 };

    pub(crate) fn is_at_block_start(self) -> bool {
        self.offset == 0
    }
}

impl Ring {
    pub(crate) fn new(capacity: usize) -> Option<Ring> {
        let (blocks, mut bytes) = ((capacity / BLOCK).max(MIN_BLOCKS), Vec::new());
        bytes.try_reserve_exact(blocks * BLOCK).ok()?;
        // Not zeroes, so that its pages are faulted in now, and not under the lock.
        bytes.resize(blocks * BLOCK, 0xff);
        Some(Ring {
            bytes: bytes.into(),
            lengths: vec![0; blocks].into(),
            head: 0,
            start: 0,
            at: 0,
            limit: 0,
            kept_from: None,
            pressure_from: u64::MAX,
            clock: Time::NEVER,
            events: 0,
            lost: 0,
            lost_lately: 0,
        })
    }

    #[inline(always)]
    pub(crate) fn head(&self) -> u64 {
        self.head
    }

    #[inline(always)]
    pub(crate) fn is_ready(&self) -> bool {
        self.at < self.limit
    }

    /// Has it seem full until [`Ring::resume`], so that its writer notices the next event.
    pub(crate) fn interrupt(&mut self) {
        self.limit = 0;
    }

    /// Whether the head has room.
    pub(crate) fn resume(&mut self) -> bool {
        self.limit = if self.head == 0 { 0 } else { self.start + BLOCK - RESERVE };
        self.is_ready()
    }

    /// Begins the next block, unless that would overwrite one that is kept.
    pub(crate) fn advance(&mut self) -> bool {
        if self.kept_from.is_some_and(|kept| self.head + 1 >= kept + self.blocks()) {
            return false;
        }
        self.lengths[self.start / BLOCK] = self.at - self.start;
        self.head += 1;
        self.start = self.place(self.head) * BLOCK;
        (self.at, self.limit, self.clock) = (self.start, self.start + BLOCK - RESERVE, Time::NEVER);
        let lost = std::mem::take(&mut self.lost_lately);
        self.frame(Frame::Block { lost });
        true
    }

    /// Sets the time of the records that follow. True if it has moved.
    #[inline(always)]
    pub(crate) fn set_time(&mut self, now: Time) -> bool {
        let has_moved = std::mem::replace(&mut self.clock, now) != now;
        if has_moved {
            self.frame(Frame::Clock { now });
        }
        has_moved
    }

    #[inline(always)]
    pub(crate) fn frame(&mut self, frame: Frame<'_>) {
        self.at += Out::record(
            self.room(),
            frame.tag(),
            #[inline(always)]
            |out| frame.put(out),
        );
    }

    #[inline(always)]
    pub(crate) fn event(&mut self, thread: ThreadNo, kind: Kind<'_>) {
        self.events += 1;
        self.at += Out::record(
            self.room(),
            kind.tag(),
            #[inline(always)]
            |out| {
                thread.put(out);
                kind.put(out);
            },
        );
    }

    /// Counts an event that found no room.
    pub(crate) fn lose(&mut self) {
        self.events += 1;
        (self.lost, self.lost_lately) = (self.lost + 1, self.lost_lately + 1);
    }

    /// Keeps the blocks from `first` on, or none.
    pub(crate) fn keep_from(&mut self, first: Option<u64>) {
        self.kept_from = first;
        self.pressure_from =
            first.map_or(u64::MAX, |first| self.head.midpoint(first + self.blocks()));
    }

    /// Keeps the newer half of the ring, unless something is kept already.
    pub(crate) fn keep_history(&mut self) {
        if self.kept_from.is_none() {
            self.keep_from(Some((self.head + 1).saturating_sub(self.blocks() / 2).max(1)));
        }
    }

    /// Whether whoever keeps blocks should read them soon.
    pub(crate) fn is_under_pressure(&self) -> bool {
        self.head >= self.pressure_from
    }

    /// Copies what follows `cursor` in its block, and keeps only what is still unread. False once
    /// there is nothing more for now.
    pub(crate) fn read(&mut self, cursor: &mut Cursor, into: &mut Vec<u8>) -> bool {
        let Some(block) = self.extent(cursor.block) else { return false };
        into.extend_from_slice(&self.bytes[block.start + cursor.offset..block.end]);
        let has_more = cursor.block < self.head;
        *cursor = match has_more {
            true => Cursor { block: cursor.block + 1, offset: 0 },
            false => Cursor { offset: block.len(), ..*cursor },
        };
        self.keep_from(Some(cursor.block));
        has_more
    }

    /// Block `number`, unless it has been overwritten or is still to come.
    pub(crate) fn block(&self, number: u64) -> Option<&[u8]> {
        self.extent(number).map(|extent| &self.bytes[extent])
    }

    fn extent(&self, number: u64) -> Option<Range<usize>> {
        let is_held = (1..=self.head).contains(&number) && self.head - number < self.blocks();
        let start = self.place(number) * BLOCK;
        let end = if number == self.head { self.at } else { start + self.lengths[start / BLOCK] };
        is_held.then_some(start..end)
    }

    fn blocks(&self) -> u64 {
        self.lengths.len() as u64
    }

    fn place(&self, number: u64) -> usize {
        (number % self.blocks()) as usize
    }

    #[inline(always)]
    fn room(&mut self) -> &mut [u8; MAX_RECORD_LEN] {
        self.bytes[self.at..].first_chunk_mut().expect("a decision fits in the reserve")
    }
}
