//! Which handler is preempted.

use cool_jazz::policy::{
    self, Cx, FixedPriority, Offer, Pick, Policy, Thread, ThreadId, Urgency, Why,
};
use cool_jazz::{Constraint, Handle, Runtime};

use crate::child::in_child;
use crate::hog::*;
use crate::support::*;
use crate::trace;

/// The three hogs that fill the processors: name, priority, deadline and cost.
const HOGS: [(&str, i32, u64, u64); 3] = [("a", 1, 20, 20), ("b", 2, 30, 10), ("c", 3, 10, 30)];
const ORDERS: [[usize; 3]; 3] = [[0, 1, 2], [1, 2, 0], [2, 0, 1]];
const DISPLACEMENTS: &str = "cool_jazz::ready=debug";

fn victims(policy: Box<dyn Policy>, order: [usize; 3]) -> Vec<&'static str> {
    trace::clear();
    let runtime = start(Runtime::builder().processors(3).policy(policy));
    let hog = |runtime: &Handle, (name, priority, deadline, cost): (&str, i32, u64, u64)| {
        let task = runtime.task(name).priority(priority);
        Hog::start(task.deadline(ms(1_000_000 * deadline)).cost(ms(cost)))
    };
    let hogs = order.map(|index| hog(&runtime, HOGS[index]));
    // Long enough for any slice to be over.
    hogs[2].let_compute(ms(11));
    let urgent = hog(&runtime, ("urgent", 9, 1, 1));
    drop((urgent, hogs, runtime));
    let was_displaced =
        |name: &&str| trace::values(name, "reason").iter().any(|why| why != "woken");
    HOGS.map(|hog| hog.0).into_iter().filter(was_displaced).collect()
}

#[test]
fn the_policy_chooses_the_victim_whichever_processor_that_is_on() {
    in_child(|| {
        trace::record(DISPLACEMENTS);
        for order in ORDERS {
            let shortest_first = policy::from_rank(|_, constraint| {
                Urgency::level(0).key(constraint.cost().map_or(0, |cost| cost.as_millis() as u64))
            });
            assert_eq!(victims(policy::by_name("fixed-priority")?, order), ["a"]);
            assert_eq!(victims(policy::by_name("edf")?, order), ["b"]);
            assert_eq!(victims(shortest_first.into(), order), ["c"]);
        }
        Ok(())
    });
}

#[test]
fn the_default_policy_has_one_victim_though_every_slice_is_over() {
    in_child(|| {
        trace::record(DISPLACEMENTS);
        for order in ORDERS {
            assert_eq!(victims(policy::by_name("priority-edf")?, order), ["a"]);
        }
        Ok(())
    });
}

#[test]
fn preempted_handlers_stay_parked_and_resume_most_urgent_first() -> Outcome {
    let runtime = start(strict(1));
    let [low, middle, high] = [0, 1, 2].map(|priority| Hog::at(&runtime, priority));
    assert_running([&low, &middle, &high], [false, false, true]);
    high.finish()?;
    assert_running([&low, &middle], [false, true]);
    Ok(())
}

#[test]
fn a_parked_handler_resumes_on_whichever_processor_comes_free() -> Outcome {
    let runtime = start(strict(2));
    let [low, middle, high] = [0, 1, 2].map(|priority| Hog::at(&runtime, priority));
    assert_running([&low, &middle, &high], [false, true, true]);
    middle.finish()?;
    assert_running([&low, &high], [true, true]);
    Ok(())
}

#[test]
fn nobody_is_preempted_for_a_thread_that_an_idle_processor_can_take() -> Outcome {
    let runtime = start(strict(2));
    let _hog = Hog::at(&runtime, 0);
    runtime.task("urgent").priority(1).spawn(async {})?.blocking()?;
    assert_eq!(runtime.status().preemptions, 0);
    Ok(())
}

#[test]
fn a_handler_that_cannot_be_preempted_is_passed_over_for_a_more_urgent_one_that_can() {
    let runtime = start(strict(2));
    let exempt = Hog::start(runtime.task("exempt").preemptible(false));
    let [middle, high] = [1, 2].map(|priority| Hog::at(&runtime, priority));
    assert_running([&exempt, &middle, &high], [true, false, true]);
}

/// Fixed priorities on the first processor, and nothing on any other.
struct FirstOnly(FixedPriority);

impl Policy for FirstOnly {
    fn rank(&self, thread: Thread<'_>, constraint: &Constraint) -> Urgency {
        self.0.rank(thread, constraint)
    }

    fn enqueue(&mut self, thread: Thread<'_>, why: Why, cx: &mut Cx<'_>) {
        self.0.enqueue(thread, why, cx);
    }

    fn remove(&mut self, thread: Thread<'_>, cx: &mut Cx<'_>) {
        self.0.remove(thread, cx);
    }

    fn pick(&mut self, offer: &Offer<'_>, cx: &mut Cx<'_>) -> Option<Pick> {
        self.peek(offer).and_then(|_| self.0.pick(offer, cx))
    }

    fn peek(&self, offer: &Offer<'_>) -> Option<ThreadId> {
        self.0.peek(offer).filter(|_| offer.processor() == 0)
    }
}

#[test]
fn a_processor_that_the_policy_leaves_idle_spares_nobody() -> Outcome {
    let runtime = start(strict(2).policy(FirstOnly(FixedPriority::default())));
    let [low, high] = [0, 1].map(|priority| Hog::at(&runtime, priority));
    assert_running([&low, &high], [false, true]);
    Ok(())
}

/// The victim awaits all the time, so it gets to one while it has no processor.
#[test]
fn a_victim_that_comes_to_an_await_stays_ahead_of_its_equals() -> Outcome {
    let runtime = start(strict(1));
    let (done, is_done) = Flag::pair();
    let first = runtime.spawn(async move {
        cool_jazz::time::work(ms(300)).await;
        done.set();
    })?;
    let second = runtime.spawn(async move { is_done.is_set() })?;
    let _ticks = tick(&runtime, 1, || burn(std::time::Duration::from_micros(50)));
    first.blocking()?;
    // On a loaded machine the first may be taken for blocked, and rightly make way.
    assert!(second.blocking()? || runtime.status().undeclared_blocks > 0);
    Ok(())
}
