//! The scheduler's decisions, queued with their own time for whoever emits them.

use std::sync::Arc;

use sched_policies::{ThreadId, Time, Urgency, Why};

use super::letter::LetterId;
use super::{Owed, Scheduler, WaitKind};

/// Decisions beyond this many are counted as lost, so a slow subscriber costs bounded memory.
const CAPACITY: usize = 1 << 16;

#[derive(Clone, Copy)]
pub(crate) enum Decision {
    Ready(Why),
    Dispatch {
        processor: usize,
        reason: &'static str,
    },
    Block {
        is_declared: bool,
    },
    /// A wait for another thread has begun. `resource` tells it from the others, and for a lock is
    /// the same for all its waiters and holders.
    Wait {
        on: WaitKind,
        resource: u32,
        holder: Option<ThreadId>,
    },
    WaitEnded {
        resource: u32,
    },
    /// It holds a lock that is waited for.
    Hold {
        resource: u32,
    },
    /// Its urgency is now that of this thread, or is its own again.
    Inherit {
        from: Option<ThreadId>,
    },
    Finish,
    Miss,
    Drop(&'static str),
    /// Ticks that were passed over.
    Skip(u64),
}

/// Which kinds of decision anybody listens to.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct EventKinds {
    pub(crate) ready: bool,
    pub(crate) dispatch: bool,
    pub(crate) block: bool,
    pub(crate) wait: bool,
    pub(crate) inherit: bool,
    pub(crate) finish: bool,
    pub(crate) miss: bool,
    pub(crate) drop: bool,
}

pub(crate) struct Event {
    pub(crate) at: Time,
    pub(crate) decision: Decision,
    pub(crate) thread: ThreadId,
    pub(crate) name: Option<Arc<str>>,
    pub(crate) urgency: Urgency,
    pub(crate) deadline: Option<Time>,
    pub(crate) priority: Option<i32>,
    pub(crate) label: Option<Arc<str>>,
}

#[derive(Default)]
pub(super) struct Events {
    is_on: bool,
    kinds: EventKinds,
    queue: Vec<Event>,
    lost: u64,
    is_collector_waiting: bool,
}

impl Events {
    #[inline]
    pub(super) fn is_on(&self) -> bool {
        self.is_on
    }
}

impl Scheduler {
    pub(crate) fn listen_to(&mut self, kinds: EventKinds) {
        (self.events.kinds, self.events.is_on) = (kinds, kinds != EventKinds::default());
        self.review_time_needs();
    }

    /// Trades the queued events for the empty `spare`, and tells how many were lost after them.
    pub(crate) fn swap_events(&mut self, spare: &mut Vec<Event>) -> u64 {
        std::mem::swap(&mut self.events.queue, spare);
        std::mem::take(&mut self.events.lost)
    }

    /// Asks for [`Owed::WakeCollector`] at the next event.
    pub(crate) fn await_events(&mut self) {
        self.events.is_collector_waiting = true;
    }

    #[inline]
    pub(super) fn trace(&mut self, thread: ThreadId, letter: Option<LetterId>, decision: Decision) {
        if self.events.is_on {
            self.record(thread, letter, decision);
        }
    }

    #[cold]
    fn record(&mut self, thread: ThreadId, letter: Option<LetterId>, decision: Decision) {
        let events = &mut self.events;
        let is_wanted = match decision {
            Decision::Ready(_) => events.kinds.ready,
            Decision::Dispatch { .. } => events.kinds.dispatch,
            Decision::Block { .. } => events.kinds.block,
            Decision::Wait { .. } | Decision::WaitEnded { .. } | Decision::Hold { .. } => {
                events.kinds.wait
            }
            Decision::Inherit { .. } => events.kinds.inherit,
            Decision::Finish => events.kinds.finish,
            Decision::Miss => events.kinds.miss,
            Decision::Drop(_) | Decision::Skip(_) => events.kinds.drop,
        };
        if !is_wanted {
            return;
        }
        if events.queue.len() >= CAPACITY {
            events.lost += 1;
            return;
        }
        let tcb = &self.threads[thread];
        let constraint = letter.map(|letter| &self.letters[letter].constraint);
        events.queue.push(Event {
            at: self.now,
            decision,
            thread,
            name: tcb.name.clone(),
            urgency: tcb.record.urgency,
            deadline: constraint.and_then(|constraint| constraint.deadline()),
            priority: constraint.and_then(|constraint| constraint.priority()),
            label: constraint.and_then(|constraint| constraint.shared_label()),
        });
        if std::mem::take(&mut events.is_collector_waiting) {
            self.owed.push(Owed::WakeCollector);
        }
    }
}
