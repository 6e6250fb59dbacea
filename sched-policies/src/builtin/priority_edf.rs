use std::time::Duration;

use crate::{Constraint, Cx, Offer, Pick, Policy, ReadyQueue, Thread, ThreadId, Urgency, Why};

const SLICE: Duration = Duration::from_millis(10);

/// The highest priority runs, and within a priority the earliest deadline.
///
/// Threads of equal priority with no deadline take turns, after each run of messages and each
/// 10 ms slice. A program that sets only deadlines gets [`Edf`](crate::Edf), and priorities
/// keep one class of work safe from another's overload. Low priorities can starve.
#[derive(Debug, Default)]
pub struct PriorityEdf {
    ready: ReadyQueue,
}

impl PriorityEdf {
    /// The policy `priority-edf`.
    pub fn new() -> PriorityEdf {
        PriorityEdf::default()
    }
}

impl Policy for PriorityEdf {
    fn name(&self) -> &str {
        "priority-edf"
    }

    #[inline]
    fn rank(&self, thread: Thread<'_>, constraint: &Constraint) -> Urgency {
        super::by_priority_and_deadline(thread, constraint)
    }

    #[inline(always)]
    fn enqueue(&mut self, thread: Thread<'_>, why: Why, _: &mut Cx<'_>) {
        let why = queueing_reason(thread.urgency(), why);
        self.ready.push_with_affinity(thread.id(), thread.affinity(), thread.urgency(), why);
    }

    fn remove(&mut self, thread: Thread<'_>, _: &mut Cx<'_>) {
        self.ready.remove(thread.id());
    }

    #[inline]
    fn pick(&mut self, offer: &Offer<'_>, _: &mut Cx<'_>) -> Option<Pick> {
        self.ready.pop(offer).map(|thread| Pick::new(thread).slice_among_equals(SLICE))
    }

    #[inline]
    fn peek(&self, offer: &Offer<'_>) -> Option<ThreadId> {
        self.ready.peek(offer)
    }
}

/// Keeps a thread with a deadline in front of its equals when its slice ends. Taking turns would
/// only make all of them finish late.
#[inline(always)]
pub(super) fn queueing_reason(urgency: Urgency, why: Why) -> Why {
    let has_deadline = urgency.outranks(urgency.due(None));
    if why == Why::SliceEnded && has_deadline { Why::Preempted } else { why }
}
