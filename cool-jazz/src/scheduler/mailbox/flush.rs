//! The flushes of a mailbox: those that are under way, and the log of those that a message has
//! missed.
//!
//! Flushes sweep a mailbox one after another, and an envelope notes the last that it has passed. A
//! message that is with a waiting sender or a selective receive is out of their reach. Whoever has it
//! holds a mark in the log, and applies the flushes that have been logged since.

use std::any::Any;
use std::sync::Arc;

use cool_jazz_collections::{Id, Slab, pooled};

use super::{Envelope, Mailbox, MailboxMut, Walker};

/// A flush's predicate, for an `Option<M>`.
pub(crate) trait AnyFilter: Send + Sync {
    fn is_unwanted(&self, message: &dyn Any) -> bool;

    /// As `is_unwanted`, for a message that the flush has to count. A panic is kept for the flush's
    /// caller, and no message is unwanted after one.
    fn test(&self, message: &dyn Any) -> bool;

    fn count_removed(&self, removed: usize);
}

pub(crate) type FlushFilter = Arc<dyn AnyFilter>;

/// Held by whoever has messages out for testing. The flushes under way in one mailbox share one.
pub(crate) type FlushLock = Arc<dyn Any + Send + Sync>;

pub(crate) enum Mark {}

/// A place in a log. Whoever holds one must release it.
pub(crate) type FlushMark = Id<Mark>;

/// Each mailbox's log is a list from older to newer, which is kept from its oldest mark on.
#[derive(Default)]
pub(crate) struct FlushLog(Slab<Mark, LogEntry>);

struct LogEntry {
    refs: u32,
    next: Option<(FlushFilter, FlushMark)>,
}

/// Each has a caller that is in the middle of `Port::flush`, so they are few.
#[derive(Default)]
pub(super) struct Flushes {
    active: pooled::Vec<Flush>,
    sweep: Sweep,
}

struct Flush {
    serial: u64,
    filter: FlushFilter,
    lock: FlushLock,
    /// Its caller has left it to the others.
    is_detached: bool,
}

/// How far the oldest flush has got.
#[derive(Default)]
pub(crate) struct Sweep {
    /// The thread whose mailbox it walks: 0 for this one, and then a pool's workers.
    pub(crate) member: usize,
    /// Somebody has messages out for testing.
    pub(crate) is_testing: bool,
}

impl FlushLog {
    /// Whether a flush has been logged since `mark`.
    pub(crate) fn has_next(&self, mark: FlushMark) -> bool {
        self.0[mark].next.is_some()
    }

    /// The first flush since `mark`, and a new mark behind it.
    pub(crate) fn next(&mut self, mark: FlushMark) -> Option<(FlushFilter, FlushMark)> {
        let next = self.0[mark].next.clone()?;
        self.0[next.1].refs += 1;
        Some(next)
    }

    /// If nobody needs the flush behind `mark` any more, it gives that, and a mark to release in turn.
    #[must_use]
    pub(crate) fn release(&mut self, mark: FlushMark) -> Option<(FlushFilter, FlushMark)> {
        let entry = &mut self.0[mark];
        entry.refs -= 1;
        if entry.refs > 0 {
            return None;
        }
        let next = entry.next.take();
        self.0.release(mark);
        next
    }
}

impl Flushes {
    pub(super) fn is_empty(&self) -> bool {
        self.active.is_empty()
    }
}

impl Mailbox {
    /// The oldest flush that is under way here and that `envelope` has yet to pass, with its serial.
    pub(crate) fn flush_owed_by(&self, envelope: &Envelope) -> Option<(u64, &FlushFilter)> {
        let mut active = self.extras.as_ref()?.flushes.active.iter();
        active.find(|flush| flush.serial > envelope.tested).map(|it| (it.serial, &it.filter))
    }

    /// The oldest flush, if the caller of the one with `serial` has to see it to its end.
    pub(crate) fn flush_for(&self, serial: u64) -> Option<(u64, &FlushFilter)> {
        let oldest = self.extras.as_ref()?.flushes.active.first()?;
        (oldest.serial <= serial || oldest.is_detached).then_some((oldest.serial, &oldest.filter))
    }

    /// `None` unless a flush is under way.
    pub(crate) fn flush_lock(&self) -> Option<&FlushLock> {
        Some(&self.extras.as_ref()?.flushes.active.first()?.lock)
    }

    /// `None` unless a flush is under way.
    pub(crate) fn sweep(&mut self) -> Option<&mut Sweep> {
        let flushes = &mut self.extras.as_mut()?.flushes;
        (!flushes.is_empty()).then_some(&mut flushes.sweep)
    }

    /// Leaves the flush with `serial` to the callers of the others.
    pub(crate) fn detach_flush(&mut self, serial: u64) {
        let active = self.extras_for_now().flushes.active.iter_mut();
        active.for_each(|flush| flush.is_detached |= flush.serial == serial);
    }

    /// Ends the oldest flush, whose sweep is over, and begins the sweep of the next.
    #[must_use]
    pub(crate) fn end_flush(&mut self) -> (FlushFilter, FlushLock) {
        let flushes = &mut self.extras_for_now().flushes;
        let (ended, has_more) = (flushes.active.remove(0), !flushes.is_empty());
        flushes.sweep = Sweep::default();
        match has_more {
            true => self.begin_walk(Walker::Flush),
            false => self.drop_idle_extras(),
        }
        (ended.filter, ended.lock)
    }
}

impl MailboxMut<'_> {
    /// Gives the serial of the flush and its lock, which is `spare` if no other is under way.
    pub(crate) fn begin_flush(
        &mut self,
        filter: &FlushFilter,
        spare: &FlushLock,
    ) -> (u64, FlushLock) {
        let (serial, log) = (self.table.next_serial(), &mut self.table.flush_log.0);
        if let Some(end) = self.mailbox.flush_mark.filter(|&end| log[end].refs > 1) {
            let new = log.insert(LogEntry { refs: 2, next: None });
            log[end] = LogEntry { refs: log[end].refs - 1, next: Some((filter.clone(), new)) };
            self.mailbox.flush_mark = Some(new);
        }
        let lock = self.mailbox.flush_lock().unwrap_or(spare).clone();
        let active = &mut self.mailbox.extras_for_now().flushes.active;
        active.push(Flush {
            serial,
            filter: filter.clone(),
            lock: lock.clone(),
            is_detached: false,
        });
        if active.len() == 1 {
            self.mailbox.begin_walk(Walker::Flush);
        }
        (serial, lock)
    }

    /// A mark at the end of its log.
    #[must_use]
    pub(crate) fn mark_flushes(&mut self) -> FlushMark {
        let log = &mut self.table.flush_log.0;
        let new = || log.insert(LogEntry { refs: 1, next: None });
        let end = *self.mailbox.flush_mark.get_or_insert_with(new);
        log[end].refs += 1;
        end
    }
}
