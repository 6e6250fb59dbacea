use std::time::Duration;

use crate::{
    Constraint, Cx, Offer, Pick, Policy, ReadyQueue, Thread, ThreadId, Time, Urgency, Why,
};

/// Ready threads take turns of one quantum each.
///
/// Nothing starves, and no thread needs a setting. Nothing is urgent either: a thread that wakes
/// waits a quantum for each one ahead of it. Priorities and deadlines only order messages and waiters.
#[derive(Debug)]
pub struct RoundRobin {
    ready: ReadyQueue,
    quantum: Duration,
}

impl RoundRobin {
    /// The policy `round-robin`, with a quantum of 10 ms.
    pub fn new() -> RoundRobin {
        RoundRobin { ready: ReadyQueue::new(), quantum: Duration::from_millis(10) }
    }

    /// Sets the length of a turn. It is kept between 1 µs and an hour.
    #[must_use]
    pub fn quantum(self, quantum: Duration) -> RoundRobin {
        RoundRobin { quantum: super::sane(quantum), ..self }
    }
}

impl Default for RoundRobin {
    fn default() -> RoundRobin {
        RoundRobin::new()
    }
}

impl Policy for RoundRobin {
    fn name(&self) -> &str {
        "round-robin"
    }

    fn pick(&mut self, offer: &Offer<'_>, _: &mut Cx<'_>) -> Option<Pick> {
        self.ready.pop(offer).map(|thread| Pick::new(thread).slice(self.quantum))
    }

    queue_by_arrival!();
}
