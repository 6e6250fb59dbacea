//! A policy of one's own: `cargo run --example custom_policy`.
//!
//! A feedback scheduler favours threads that use little processor time, without being told which
//! they are. A policy that only ranks messages needs less: see `policy::from_rank`.

use std::collections::HashMap;
use std::time::Duration;

use cool_jazz::policy::{Cx, Offer, Pick, Policy, ReadyQueue, Run, Thread, ThreadId, Urgency, Why};
use cool_jazz::time::{self, Time};
use cool_jazz::{Constraint, Result, Runtime};

const SLICE: Duration = Duration::from_millis(2);
const LOWEST_LEVEL: i32 = -3;

/// A thread sinks a level whenever it uses up a slice, and is back at the top once it waits.
#[derive(Default)]
struct Feedback {
    ready: ReadyQueue,
    levels: HashMap<ThreadId, i32>,
}

impl Feedback {
    fn level(&self, thread: Thread<'_>) -> i32 {
        self.levels.get(&thread.id()).copied().unwrap_or(0)
    }
}

impl Policy for Feedback {
    fn name(&self) -> &str {
        "feedback"
    }

    // Urgency still orders mailboxes and waiting senders. Levels are this policy's own affair.
    fn rank(&self, _: Thread<'_>, constraint: &Constraint) -> Urgency {
        Urgency::level(0).due(constraint.deadline())
    }

    fn enqueue(&mut self, thread: Thread<'_>, why: Why, _: &mut Cx<'_>) {
        self.ready.push(thread.id(), Urgency::level(self.level(thread)), why);
    }

    fn remove(&mut self, thread: Thread<'_>, _: &mut Cx<'_>) {
        self.ready.remove(thread.id());
    }

    fn pick(&mut self, offer: &Offer<'_>, _: &mut Cx<'_>) -> Option<Pick> {
        self.ready.pop(offer).map(|thread| Pick::new(thread).slice(SLICE))
    }

    fn peek(&self, offer: &Offer<'_>) -> Option<ThreadId> {
        self.ready.peek(offer)
    }

    fn preempts(&self, ready: Thread<'_>, running: Thread<'_>, _: Time) -> bool {
        self.level(ready) > self.level(running)
    }

    fn is_timed(&self) -> bool {
        true
    }

    fn ran(&mut self, thread: Thread<'_>, run: &Run, _: &mut Cx<'_>) {
        if !run.is_still_ready() {
            self.levels.remove(&thread.id());
        } else if run.duration() >= SLICE {
            self.levels.insert(thread.id(), LOWEST_LEVEL.max(self.level(thread) - 1));
        }
    }
}

/// The longest that a light task waits for the processor beside two heavy ones.
fn worst_delay(policy: impl Policy) -> Result<Duration> {
    let sim = Runtime::builder().policy(policy).simulate(0)?;
    for _ in 0..2 {
        sim.task("compiler").spawn(time::work(Duration::from_secs(1)))?;
    }
    let editor = sim.task("editor").spawn(async {
        let mut worst = Duration::ZERO;
        for _ in 0..10 {
            let keystroke = time::now() + Duration::from_millis(35);
            time::sleep(keystroke).await;
            worst = worst.max(time::now() - keystroke);
            time::work(Duration::from_micros(500)).await;
        }
        worst
    })?;
    Ok(sim.block_on(editor)??)
}

fn main() -> Result<()> {
    let default = worst_delay(cool_jazz::policy::PriorityEdf::new())?;
    let feedback = worst_delay(Feedback::default())?;
    println!(
        "the editor waits up to {default:?} with priority-edf, and {feedback:?} with feedback"
    );
    Ok(())
}
