use std::time::Duration;

use super::PerThread;
use crate::{
    Constraint, Cx, Offer, Pick, Policy, ReadyQueue, Refusal, Run, Spawn, Thread, ThreadId, Time,
    Urgency, Why,
};

/// Passes count this fraction of a nanosecond, so that short runs of heavy threads register.
const SCALE: i128 = 1 << 32;
/// On several processors, the most quanta that one run can leave a thread owing. Those that waited
/// meanwhile may have been unable to use its processor.
const MAX_LAG: u32 = 100;

/// Stride scheduling: threads share the processors in proportion to their weights.
///
/// The thread with the least *pass* runs for a quantum, and its pass grows by the time it ran
/// divided by its weight. A thread earns no credit while it waits. Nothing starves, but nothing
/// is urgent either: a thread that wakes waits for a quantum to end. Priorities and deadlines
/// only order messages and waiters. A thread that waits for another lends it its weight.
#[derive(Debug)]
pub struct Stride {
    ready: ReadyQueue,
    clients: PerThread<StrideClient>,
    quantum: Duration,
    weigh: fn(Thread<'_>) -> u64,
    /// The pass of a thread that had always received exactly its share.
    global_pass: i128,
    /// The sum of the weights of ready and running threads.
    total_weight: i128,
    running: i128,
    /// The time up to which the global pass counts.
    updated: Time,
    /// Since when some thread has always been ready.
    contested_since: Time,
    has_several_processors: bool,
}

#[derive(Clone, Copy, Debug)]
struct StrideClient {
    /// Relative to the global pass while the thread is not competing.
    pass: i128,
    /// The weight that its pass is reckoned by, and that it adds to the total while it competes.
    weight: i128,
    is_competing: bool,
}

impl Stride {
    /// The policy `stride`, with a quantum of 1 ms.
    pub fn new() -> Stride {
        Stride::weighing(|thread| thread.weight().into())
    }

    /// A thread is weighed whenever it is queued.
    pub(super) fn weighing(weigh: fn(Thread<'_>) -> u64) -> Stride {
        Stride {
            weigh,
            ready: ReadyQueue::new(),
            clients: PerThread::new(),
            quantum: Duration::from_millis(1),
            global_pass: 0,
            total_weight: 0,
            running: 0,
            updated: Time::ZERO,
            contested_since: Time::ZERO,
            has_several_processors: false,
        }
    }

    /// Sets how long a thread runs before the next is chosen. It is kept between 1 µs and an hour.
    #[must_use]
    pub fn quantum(self, quantum: Duration) -> Stride {
        Stride { quantum: super::sane(quantum), ..self }
    }

    fn weight(&self, thread: Thread<'_>) -> i128 {
        (self.weigh)(thread).max(1).into()
    }

    /// Counts runs that are still going on. Otherwise a thread that wakes beside one that has
    /// long been running alone would be credited with all of that time.
    fn update_global_pass(&mut self, now: Time) {
        if self.running > 0 {
            self.global_pass += scaled(now - self.updated) * self.running / self.total_weight;
        }
        self.updated = now;
    }

    fn leave(&mut self, thread: ThreadId) {
        let client = &mut self.clients[thread];
        if std::mem::take(&mut client.is_competing) {
            client.pass -= self.global_pass;
            self.total_weight -= client.weight;
        }
    }

    /// Has `thread` compete with its present weight. What is left of its stride shrinks as its
    /// weight grows, so that a donation takes effect at once.
    fn join(&mut self, thread: Thread<'_>) -> Urgency {
        self.leave(thread.id());
        let (weight, client) = (self.weight(thread), &mut self.clients[thread.id()]);
        if client.weight != weight {
            client.pass = client.pass * client.weight / weight;
        }
        *client = StrideClient { pass: self.global_pass + client.pass, weight, is_competing: true };
        self.total_weight += weight;
        // The heavier wins a tie, by a margin that is small beside a stride.
        order_of(client.pass - weight.min(64))
    }

    /// No thread can use more than one processor, so on several a heavy thread can fall behind
    /// its share for ever while light ones run ahead. Neither may build up without limit.
    fn bound_drift(&mut self, picked: ThreadId) {
        let limit = 16 * scaled(self.quantum);
        let client = &mut self.clients[picked];
        let stride = scaled(self.quantum) / client.weight;
        self.global_pass = self.global_pass.max(client.pass - 2 * stride);
        client.pass = client.pass.max(self.global_pass - limit);
    }

    /// A run that nobody waits for goes on with no pick to bound its drift. Only the part of it
    /// that kept others waiting may count.
    fn forget_uncontested(&mut self, thread: ThreadId, run: &Run, now: Time) {
        let waited = self.ready.first().map_or(Duration::ZERO, |_| now - self.contested_since);
        let contested = waited.min(MAX_LAG * self.quantum);
        if contested < run.duration() {
            let client = &mut self.clients[thread];
            let slack = scaled(contested + 2 * self.quantum) / client.weight;
            client.pass = client.pass.clamp(self.global_pass - slack, self.global_pass + slack);
        }
    }
}

impl Default for Stride {
    fn default() -> Stride {
        Stride::new()
    }
}

impl Policy for Stride {
    fn name(&self) -> &str {
        "stride"
    }

    fn rank(&self, thread: Thread<'_>, constraint: &Constraint) -> Urgency {
        super::by_priority_and_deadline(thread, constraint)
    }

    fn admit(&mut self, thread: Thread<'_>, _: &Spawn<'_>, _: &mut Cx<'_>) -> Result<(), Refusal> {
        let weight = self.weight(thread);
        let client =
            StrideClient { pass: scaled(self.quantum) / weight, weight, is_competing: false };
        self.clients.insert(thread.id(), client);
        Ok(())
    }

    fn enqueue(&mut self, thread: Thread<'_>, why: Why, cx: &mut Cx<'_>) {
        self.update_global_pass(cx.now());
        if self.ready.first().is_none() {
            self.contested_since = cx.now();
        }
        let order = self.join(thread);
        self.ready.push_with_affinity(thread.id(), thread.affinity(), order, why);
    }

    fn remove(&mut self, thread: Thread<'_>, cx: &mut Cx<'_>) {
        self.update_global_pass(cx.now());
        self.ready.remove(thread.id());
        self.leave(thread.id());
    }

    fn pick(&mut self, offer: &Offer<'_>, cx: &mut Cx<'_>) -> Option<Pick> {
        let thread = self.ready.pop(offer)?;
        self.update_global_pass(cx.now());
        self.running += 1;
        self.has_several_processors = offer.processors() > 1;
        if self.has_several_processors {
            self.bound_drift(thread);
        }
        Some(Pick::new(thread).slice(self.quantum))
    }

    fn peek(&self, offer: &Offer<'_>) -> Option<ThreadId> {
        self.ready.peek(offer)
    }

    fn preempts(&self, _: Thread<'_>, _: Thread<'_>, _: Time) -> bool {
        false
    }

    fn changed(&mut self, thread: Thread<'_>, cx: &mut Cx<'_>) {
        if self.clients[thread.id()].weight != self.weight(thread) {
            self.enqueue(thread, Why::Changed, cx);
        }
    }

    fn is_proportional(&self) -> bool {
        true
    }

    fn is_timed(&self) -> bool {
        true
    }

    fn ran(&mut self, thread: Thread<'_>, run: &Run, cx: &mut Cx<'_>) {
        self.update_global_pass(cx.now());
        self.running -= 1;
        let client = &mut self.clients[thread.id()];
        client.pass += scaled(run.duration()) / client.weight;
        if self.has_several_processors {
            self.forget_uncontested(thread.id(), run, cx.now());
        }
        // Even one that could go on may be suspended, or wait for its home, and must earn no credit.
        self.leave(thread.id());
    }

    fn exited(&mut self, thread: Thread<'_>, _: &mut Cx<'_>) {
        self.clients.remove(thread.id());
    }
}

fn scaled(duration: Duration) -> i128 {
    duration.as_nanos() as i128 * SCALE
}

/// A pass outgrows 64 bits within seconds, so its upper part goes into the level.
fn order_of(pass: i128) -> Urgency {
    Urgency::level(-((pass >> 64) as i32)).key(pass as u64)
}
