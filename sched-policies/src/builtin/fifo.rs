use crate::{
    Constraint, Cx, Offer, Pick, Policy, ReadyQueue, Thread, ThreadId, Time, Urgency, Why,
};

/// First come, first served: a thread runs until it waits or yields, and nothing preempts it.
///
/// It switches least, and suits batch work and a baseline. One long job holds up everything behind
/// it. Priorities and deadlines only order messages and waiters.
#[derive(Debug, Default)]
pub struct Fifo {
    ready: ReadyQueue,
}

impl Fifo {
    /// The policy `fifo`.
    pub fn new() -> Fifo {
        Fifo::default()
    }
}

impl Policy for Fifo {
    fn name(&self) -> &str {
        "fifo"
    }

    fn pick(&mut self, offer: &Offer<'_>, _: &mut Cx<'_>) -> Option<Pick> {
        self.ready.pop(offer).map(Pick::new)
    }

    queue_by_arrival!();
}
