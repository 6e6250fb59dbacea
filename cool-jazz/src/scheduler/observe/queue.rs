//! The decisions that a `tracing` subscriber wants, queued with their own time for whoever emits them.

use std::sync::Arc;

use cool_jazz_collections::Array;
use sched_policies::{ThreadId, Time, Urgency};

use super::view::View;
use crate::scheduler::deferred::Deferred;
use crate::scheduler::events::Decision;
use crate::scheduler::ids::EnvelopeId;

/// Decisions beyond this many are counted as lost, so a slow subscriber costs bounded memory.
const CAPACITY: usize = 1 << 16;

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
pub(in crate::scheduler) struct EventQueue {
    is_listened_to: bool,
    kinds: EventKinds,
    events: Array<Event>,
    lost: u64,
    is_collector_waiting: bool,
}

impl EventQueue {
    #[inline(always)]
    pub(super) fn is_listened_to(&self) -> bool {
        self.is_listened_to
    }

    pub(super) fn listen_to(&mut self, kinds: EventKinds) {
        (self.kinds, self.is_listened_to) = (kinds, kinds != EventKinds::default());
    }

    /// Takes the events, and tells how many were lost after them.
    pub(in crate::scheduler) fn take(&mut self) -> (Array<Event>, u64) {
        (std::mem::take(&mut self.events), std::mem::take(&mut self.lost))
    }

    /// Asks for [`Deferred::WakeCollector`] at the next event.
    pub(in crate::scheduler) fn wait(&mut self) {
        self.is_collector_waiting = true;
    }

    #[cold]
    #[inline(never)]
    pub(super) fn push(
        &mut self,
        view: &mut View<'_>,
        thread: ThreadId,
        envelope: Option<EnvelopeId>,
        decision: Decision,
    ) {
        let kinds = self.kinds;
        let is_wanted = match decision {
            Decision::Ready(_) => kinds.ready,
            Decision::Dispatch { .. } => kinds.dispatch,
            Decision::Block { .. } => kinds.block,
            Decision::Wait { .. } | Decision::WaitEnded { .. } | Decision::Hold { .. } => {
                kinds.wait
            }
            Decision::Inherit { .. } => kinds.inherit,
            Decision::Finish => kinds.finish && envelope.is_some(),
            Decision::Miss => kinds.miss,
            Decision::Drop(_) | Decision::Skip(_) => kinds.drop,
            _ => false,
        };
        if is_wanted && self.events.len() >= CAPACITY {
            self.lost += 1;
        } else if is_wanted {
            let (tcb, constraint) = (&view.threads[thread], envelope.map(|it| view.constraint(it)));
            self.events.push(Event {
                at: view.now,
                decision,
                thread,
                name: tcb.name.clone(),
                urgency: tcb.record.urgency,
                deadline: constraint.and_then(|constraint| constraint.deadline()),
                priority: constraint.and_then(|constraint| constraint.priority()),
                label: constraint.and_then(|constraint| constraint.shared_label()),
            });
            view.deferred.extend(
                std::mem::take(&mut self.is_collector_waiting).then_some(Deferred::WakeCollector),
            );
        }
        if matches!(decision, Decision::Finish)
            && envelope.and_then(|it| view.lateness(it)).is_some()
        {
            self.push(view, thread, envelope, Decision::Miss);
        }
    }
}
