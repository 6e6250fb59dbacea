use crate::{Constraint, Cx, Offer, Pick, Policy, ReadyQueue, Thread, ThreadId, Urgency, Why};

/// The highest priority runs. Deadlines are ignored, and equals run in order of arrival.
///
/// It is predictable under overload, where only the lowest priorities suffer. They can starve
/// for good, and some loads that [`Edf`](crate::Edf) would meet miss their deadlines.
#[derive(Debug, Default)]
pub struct FixedPriority {
    ready: ReadyQueue,
}

impl FixedPriority {
    /// The policy `fixed-priority`.
    pub fn new() -> FixedPriority {
        FixedPriority::default()
    }
}

impl Policy for FixedPriority {
    fn name(&self) -> &str {
        "fixed-priority"
    }

    fn rank(&self, thread: Thread<'_>, constraint: &Constraint) -> Urgency {
        Urgency::level(thread.priority_of(constraint))
    }

    queue_by_urgency!();
}
