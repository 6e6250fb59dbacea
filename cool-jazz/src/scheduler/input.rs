//! An input is one way into a mailbox, with room of its own. Each set of port clones has one.

use std::sync::Arc;
use std::time::Duration;

use cool_jazz_collections::RankedQueue;
use sched_policies::ThreadId;

use super::envelope::EnvelopeState;
use super::flush::PendingFlush;
use super::ids::{EnvelopeId, WaitId};
use super::permits::SenderQueue;
use crate::exit_state::Exit;
use crate::mailbox_rules::Overflow;

#[derive(Clone, Copy)]
pub(crate) struct InputConfig {
    pub(crate) capacity: u32,
    pub(crate) overflow: Overflow,
}

/// The counts are kept apart, or the compiler updates them in overlapping pairs, which stalls.
#[repr(C)]
pub(crate) struct Input {
    pub(super) extras: Option<Box<InputExtras>>,
    pub(super) dropped: u64,
    /// Room taken by permits and by unreleased, queued and saved envelopes.
    pub(super) used: u32,
    pub(super) capacity: u32,
    /// Unreleased and queued envelopes, which the end notice must follow.
    pub(super) pending: u32,
    /// `None` once the thread has ended.
    pub(super) thread: Option<ThreadId>,
    /// The port and the envelopes that refer to this record.
    pub(super) refs: u32,
    pub(super) overflow: Overflow,
    pub(super) is_open: bool,
    /// Neither it nor its mailbox has a rule about the messages that it accepts.
    pub(super) is_plain: bool,
}

/// What an input needs only once it fills up, or by its rules.
#[derive(Default)]
pub(super) struct InputExtras {
    pub(super) senders: SenderQueue,
    pub(super) close_waiters: RankedQueue<u64, WaitId>,
    pub(super) flushes: Vec<PendingFlush>,
    /// The queued envelopes that overflow may drop, the first to go first.
    pub(super) evictable: RankedQueue<((u64, u64), u64), EnvelopeId>,
    pub(super) end_notice: Option<EnvelopeId>,
    /// How many more [drops](Scheduler::drop_port) than one it takes to close it.
    pub(super) more_ports: u32,
    /// That of its thread, if that has closed it.
    pub(super) failure: Option<Arc<Exit>>,
    /// The expected cost of the pending envelopes. Only an admission test makes it worth keeping.
    pub(super) backlog: Option<Duration>,
}

impl Input {
    pub(super) fn extras(&mut self) -> &mut InputExtras {
        self.extras.get_or_insert_default()
    }

    #[inline]
    pub(super) fn drops(&self) -> bool {
        matches!(self.overflow, Overflow::DropOldest | Overflow::DropLeastUrgent)
    }

    /// Whether it has room that has not been granted to another sender.
    #[inline(always)]
    pub(super) fn has_capacity(&self) -> bool {
        let granted = self.extras.as_ref().map_or(0, |extras| extras.senders.granted());
        self.is_open && self.used as usize + granted < self.capacity as usize
    }

    /// Counts a new envelope, in room that has been taken.
    #[inline(always)]
    pub(super) fn count_envelope(&mut self) {
        (self.refs, self.pending) = (self.refs + 1, self.pending + 1);
    }

    /// Releases the permit of an envelope that has left `state`. If false, the caller has to
    /// [follow that up](Scheduler::after_permit_release).
    #[inline(always)]
    pub(super) fn release_permit(&mut self, state: EnvelopeState) -> bool {
        self.used -= 1;
        self.pending -= u32::from(state != EnvelopeState::Saved);
        self.extras.as_ref().is_none_or(|extras| {
            self.is_open && extras.backlog.is_none() && !extras.senders.is_anyone_waiting()
        })
    }

    /// One of its envelopes has been finished, and the next has [released its
    /// permit](Input::release_permit).
    #[inline(always)]
    pub(super) fn advance_current(&mut self) -> bool {
        self.refs -= 1;
        self.release_permit(EnvelopeState::Queued)
    }

    pub(super) fn first_evictable(&self) -> Option<EnvelopeId> {
        Some(self.extras.as_ref()?.evictable.peek()?.1)
    }

    #[inline]
    pub(super) fn backlog(&mut self) -> Option<&mut Duration> {
        self.extras.as_mut()?.backlog.as_mut()
    }
}
