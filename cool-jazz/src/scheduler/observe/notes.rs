//! The observers' own notes on threads and envelopes.

use std::sync::Arc;
use std::time::Duration;

use cool_jazz_collections::IdMap;
use sched_policies::{ThreadId, Time};

use crate::records::MessageSpan;
use crate::scheduler::ids::EnvelopeId;

#[derive(Default)]
pub(super) struct Notes {
    pub(super) envelopes: IdMap<EnvelopeNote>,
    pub(super) threads: IdMap<RunTime>,
    last_number: u64,
    /// The sender of the envelope that is about to be submitted.
    pub(super) sender: Option<ThreadId>,
    /// The details of the decision being told, which would make every decision larger.
    pub(super) stall: Stall,
}

/// What the kernel has done to the step that began at `since`, as in a trace.
#[derive(Clone, Copy)]
pub(crate) struct Stall {
    pub(crate) since: Time,
    pub(crate) ran: Duration,
    pub(crate) lost: Duration,
    pub(crate) asleep: Duration,
    pub(crate) lost_aside: Duration,
}

impl Default for Stall {
    fn default() -> Stall {
        let none = Duration::ZERO;
        Stall { since: Time::ZERO, ran: none, lost: none, asleep: none, lost_aside: none }
    }
}

#[derive(Default)]
pub(super) struct EnvelopeNote {
    /// Zero if it has none yet.
    pub(super) number: u64,
    /// From when it could have been handled, if its sending was seen.
    pub(super) since: Option<Time>,
    pub(super) is_current: bool,
    pub(super) has_missed: bool,
    pub(super) span: Option<Arc<MessageSpan>>,
}

/// Time on a processor, in nanoseconds.
#[derive(Default)]
pub(super) struct RunTime {
    pub(super) running_since: Option<Time>,
    pub(super) total: u64,
    /// The total when its latest step began.
    pub(super) before_step: u64,
    /// Its kernel thread knows of the observers, as it does not in a step that began before them.
    pub(super) is_watched: bool,
}

impl Notes {
    #[inline(always)]
    pub(super) fn envelope(&mut self, id: EnvelopeId) -> &mut EnvelopeNote {
        self.envelopes.get_or_insert_with(id.index(), EnvelopeNote::default)
    }

    #[inline(always)]
    pub(super) fn thread(&mut self, id: ThreadId) -> &mut RunTime {
        self.threads.get_or_insert_with(id.index(), RunTime::default)
    }

    /// Numbers are unique within a recording, where an envelope's slot is used again and again.
    #[inline(always)]
    pub(super) fn number(&mut self, id: EnvelopeId) -> u64 {
        let note = self.envelopes.get_or_insert_with(id.index(), EnvelopeNote::default);
        if note.number == 0 {
            self.last_number += 1;
            note.number = self.last_number;
        }
        note.number
    }

    pub(super) fn running_for(&self, id: ThreadId, now: Time) -> Duration {
        let since = self.threads.get(id.index()).and_then(|it| it.running_since);
        since.map_or(Duration::ZERO, |since| now - since)
    }
}

impl RunTime {
    #[inline(always)]
    pub(super) fn stop(&mut self, now: Time) {
        if self.running_since.is_some() {
            (self.total, self.running_since) = (self.until(now), None);
        }
    }

    #[inline(always)]
    pub(super) fn until(&self, now: Time) -> u64 {
        let since = self.running_since.unwrap_or(now);
        self.total + now.as_nanos().saturating_sub(since.as_nanos())
    }
}
