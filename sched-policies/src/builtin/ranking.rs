use crate::{Constraint, Cx, Offer, Pick, Policy, ReadyQueue, Thread, ThreadId, Urgency, Why};

/// The policy that always runs the most urgent thread, as `rank` defines urgency.
///
/// ```
/// # use sched_policies::{Urgency, from_rank};
/// let shortest_first = from_rank(|_thread, constraint| {
///     let cost = constraint.cost().map_or(u64::MAX, |cost| cost.as_micros() as u64);
///     Urgency::level(0).key(cost)
/// });
/// ```
pub fn from_rank<F>(rank: F) -> impl Policy
where
    F: Fn(Thread<'_>, &Constraint) -> Urgency + Send + 'static,
{
    Ranking { rank, ready: ReadyQueue::new() }
}

struct Ranking<F> {
    rank: F,
    ready: ReadyQueue,
}

impl<F: Fn(Thread<'_>, &Constraint) -> Urgency + Send + 'static> Policy for Ranking<F> {
    fn rank(&self, thread: Thread<'_>, constraint: &Constraint) -> Urgency {
        (self.rank)(thread, constraint)
    }

    queue_by_urgency!();
}
