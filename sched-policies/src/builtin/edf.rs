use crate::{Constraint, Cx, Offer, Pick, Policy, ReadyQueue, Thread, ThreadId, Urgency, Why};

/// Earliest deadline first. Priorities are ignored, and work with no deadline runs last.
///
/// On one processor it meets every deadline if any policy can. It fails under overload, where
/// late work is the most urgent of all and makes everything after it late too. On several
/// processors one long job can miss although most of the capacity is free.
#[derive(Debug, Default)]
pub struct Edf {
    ready: ReadyQueue,
}

impl Edf {
    /// The policy `edf`.
    pub fn new() -> Edf {
        Edf::default()
    }
}

impl Policy for Edf {
    fn name(&self) -> &str {
        "edf"
    }

    fn rank(&self, _: Thread<'_>, constraint: &Constraint) -> Urgency {
        Urgency::level(0).due(constraint.deadline())
    }

    queue_by_urgency!();
}
