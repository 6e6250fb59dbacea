use std::time::Duration;

use crate::{
    Constraint, Cx, Offer, Pick, Policy, Refusal, Run, Spawn, Stride, Thread, ThreadId, Time,
    Urgency, Why,
};

/// How often a thread's weight doubles as its mailbox fills.
const DOUBLINGS: usize = 8;
/// A larger mailbox counts as full at this many messages, or an unbounded one would never press.
const FULL: usize = 64;
/// Steps from one doubling to the next.
const STEPS: usize = 16;

/// Shares that follow mailbox fill, so that a pipeline whose costs are unknown, or change, balances
/// itself against other work.
///
/// This is [`Stride`] with feedback. A thread's weight doubles with each eighth of its mailbox that
/// is filled, so a stage that falls behind gains until it keeps up, and gives the share back as its
/// backlog drains. The loop has no memory, and so does not oscillate. A mailbox counts as full at 64
/// messages.
///
/// It keeps up rates, not deadlines: a stage that needs more than its plain share keeps a backlog. A
/// source that never pauses keeps its pipeline full, at up to 256 times the weight of other threads.
#[derive(Debug)]
pub struct RealRate(Stride);

impl RealRate {
    /// The policy `real-rate`, with a quantum of 1 ms.
    pub fn new() -> RealRate {
        RealRate(Stride::weighing(under_pressure))
    }

    /// Sets how long a thread runs before its share is reckoned afresh and the next is chosen. It is
    /// kept between 1 µs and an hour.
    #[must_use]
    pub fn quantum(self, quantum: Duration) -> RealRate {
        RealRate(self.0.quantum(quantum))
    }
}

impl Default for RealRate {
    fn default() -> RealRate {
        RealRate::new()
    }
}

fn under_pressure(thread: Thread<'_>) -> u64 {
    let full = thread.capacity().clamp(1, FULL);
    let steps = DOUBLINGS * STEPS * thread.queued().min(full) / full;
    let gain = ((STEPS + steps % STEPS) << (steps / STEPS)) / STEPS;
    u64::from(thread.weight()) * gain as u64
}

impl Policy for RealRate {
    fn name(&self) -> &str {
        "real-rate"
    }

    fn rank(&self, thread: Thread<'_>, constraint: &Constraint) -> Urgency {
        self.0.rank(thread, constraint)
    }

    fn admit(
        &mut self,
        thread: Thread<'_>,
        spawn: &Spawn<'_>,
        cx: &mut Cx<'_>,
    ) -> Result<(), Refusal> {
        self.0.admit(thread, spawn, cx)
    }

    fn enqueue(&mut self, thread: Thread<'_>, why: Why, cx: &mut Cx<'_>) {
        self.0.enqueue(thread, why, cx);
    }

    fn remove(&mut self, thread: Thread<'_>, cx: &mut Cx<'_>) {
        self.0.remove(thread, cx);
    }

    fn pick(&mut self, offer: &Offer<'_>, cx: &mut Cx<'_>) -> Option<Pick> {
        self.0.pick(offer, cx)
    }

    fn peek(&self, offer: &Offer<'_>) -> Option<ThreadId> {
        self.0.peek(offer)
    }

    fn preempts(&self, _: Thread<'_>, _: Thread<'_>, _: Time) -> bool {
        false
    }

    fn changed(&mut self, thread: Thread<'_>, cx: &mut Cx<'_>) {
        self.0.changed(thread, cx);
    }

    fn is_proportional(&self) -> bool {
        true
    }

    fn is_timed(&self) -> bool {
        true
    }

    fn ran(&mut self, thread: Thread<'_>, run: &Run, cx: &mut Cx<'_>) {
        self.0.ran(thread, run, cx);
    }

    fn exited(&mut self, thread: Thread<'_>, cx: &mut Cx<'_>) {
        self.0.exited(thread, cx);
    }
}
