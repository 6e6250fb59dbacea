//! The built-in policies, a user's own, and faulty ones.

use std::time::Duration;

use cool_jazz::policy::{
    self, Cx, Offer, Pick, Policy, ReadyQueue, Refusal, Run, Stride, Thread, ThreadId, Urgency, Why,
};
use cool_jazz::time::{self, Time};
use cool_jazz::{Constraint, Runtime, Simulation, yield_now};

use crate::support::*;

#[test]
fn each_policy_orders_the_same_jobs_its_own_way() -> Outcome {
    for (name, expected) in [
        ("priority-edf", "p1-d30@1 p1@2 p0-d10@3 p0-d20@4"),
        ("edf", "p0-d10@1 p0-d20@2 p1-d30@3 p1@4"),
        ("fixed-priority", "p1@1 p1-d30@2 p0-d20@3 p0-d10@4"),
        ("stride", "p0-d20@1 p1@2 p0-d10@3 p1-d30@4"),
    ] {
        let sim = sim_with(Runtime::builder().policy(policy::by_name(name)?));
        for (job, priority, deadline) in [
            ("p0-d20", 0, at(20)),
            ("p1", 1, Time::NEVER),
            ("p0-d10", 0, at(10)),
            ("p1-d30", 1, at(30)),
        ] {
            sim.task(job).priority(priority).deadline(deadline).spawn(sim.job(job, 1))?;
        }
        assert_eq!((sim.policy_name().as_str(), sim.run().as_str()), (name, expected));
    }
    Ok(())
}

#[test]
fn a_policy_that_only_ranks_is_one_closure() -> Outcome {
    let by_custom_data = policy::from_rank(|thread, constraint| {
        let level = constraint.custom::<i32>().or(thread.profile().custom());
        Urgency::level(level.copied().unwrap_or(0))
    });
    let sim = sim_with(Runtime::builder().policy(by_custom_data));
    sim.task("none").priority(9).spawn(sim.job("none", 1))?;
    sim.worker(sim.thread("t").custom(2), 1).send("profile").try_now()?;
    sim.worker(sim.thread("t").custom(1), 1).send("message").custom(3).try_now()?;
    assert_eq!(sim.run(), "message@1 profile@2 none@3");
    Ok(())
}

fn stride(processors: usize) -> Rig<Simulation> {
    sim_with(Runtime::builder().policy(Stride::new()).processors(processors))
}

/// From `start` on, computes for ever, and notes `name` after each millisecond of it.
fn compete(sim: &Rig<Simulation>, name: &'static str, weight: u32, start: u64) -> Outcome {
    let log = sim.log.clone();
    sim.task(name).weight(weight).spawn(async move {
        time::sleep(at(start)).await;
        loop {
            time::work(ms(1)).await;
            log.note(name);
        }
    })?;
    Ok(())
}

#[track_caller]
fn assert_shares<const N: usize>(log: &str, shares: [(&str, usize); N], tolerance: usize) {
    for (name, share) in shares {
        let got = log.matches(name).count();
        assert!(got.abs_diff(share) <= tolerance, "{name} got {got} quanta, not {share}");
    }
}

#[test]
fn stride_gives_the_published_schedule_for_three_two_one() -> Outcome {
    let sim = stride(1);
    for (name, weight) in [("A", 3), ("B", 2), ("C", 1)] {
        compete(&sim, name, weight, 0)?;
    }
    assert_eq!(sim.run_to(60), ["A B A A B C"; 10].join(" "));
    Ok(())
}

#[test]
fn stride_gives_no_credit_for_sleeping() -> Outcome {
    let sim = stride(1);
    compete(&sim, "A", 1, 0)?;
    compete(&sim, "B", 1, 10_000)?;
    assert_shares(&sim.run_to(10_000), [("A", 10_000), ("B", 0)], 0);
    assert_shares(&sim.run_to(10_010), [("A", 5), ("B", 5)], 1);
    Ok(())
}

#[test]
fn stride_shares_several_processors_and_gives_no_thread_more_than_one() -> Outcome {
    let sim = stride(2);
    for (name, weight) in [("A", 100), ("B", 3), ("C", 1)] {
        compete(&sim, name, weight, 0)?;
    }
    assert_shares(&sim.run_to(400), [("A", 400), ("B", 300), ("C", 100)], 2);
    Ok(())
}

#[test]
fn stride_gives_a_newcomer_no_head_start_beside_a_thread_that_cannot_use_its_share() -> Outcome {
    let sim = stride(2);
    for (name, weight, start) in [("A", 100, 0), ("B", 3, 0), ("C", 1, 0), ("D", 4, 400)] {
        compete(&sim, name, weight, start)?;
    }
    sim.run_to(400);
    assert_shares(&sim.run_to(480), [("A", 80), ("B", 30), ("C", 10), ("D", 40)], 8);
    Ok(())
}

#[test]
fn stride_switches_after_the_quantum_it_is_given() -> Outcome {
    let sim = sim_with(Runtime::builder().policy(Stride::new().quantum(ms(4))));
    sim.spawn(sim.job("a", 6))?;
    sim.spawn(sim.job("b", 3))?;
    assert_eq!(sim.run(), "b@7 a@9");
    Ok(())
}

/// First come, first served, in slices of 2 ms. It notes its calls, and misbehaves on request.
#[derive(Default)]
struct Probe {
    ready: ReadyQueue,
    log: Log,
    idles_until: Option<Time>,
    fault: &'static str,
    last_picked: Option<ThreadId>,
}

impl Probe {
    fn enter(&self, call: &str, detail: String) {
        assert!(self.fault != call, "in {call}");
        self.log.note(format!("{call}({detail})"));
    }
}

impl Policy for Probe {
    fn name(&self) -> &str {
        "probe"
    }

    fn rank(&self, _: Thread<'_>, _: &Constraint) -> Urgency {
        assert!(self.fault != "rank", "in rank");
        Urgency::level(0)
    }

    fn admit(
        &mut self,
        thread: Thread<'_>,
        _: &policy::Spawn<'_>,
        _: &mut Cx<'_>,
    ) -> Result<(), Refusal> {
        self.enter("admit", thread.id().index().to_string());
        if thread.profile().weight() > 9 { Err(Refusal::new("too heavy")) } else { Ok(()) }
    }

    fn enqueue(&mut self, thread: Thread<'_>, why: Why, _: &mut Cx<'_>) {
        self.enter("enqueue", format!("{},{why:?}", thread.id().index()));
        self.ready.push(thread.id(), thread.urgency(), why);
    }

    fn remove(&mut self, thread: Thread<'_>, _: &mut Cx<'_>) {
        self.ready.remove(thread.id());
    }

    fn pick(&mut self, offer: &Offer<'_>, cx: &mut Cx<'_>) -> Option<Pick> {
        if let Some(until) = self.idles_until {
            cx.alarm_at(until);
            return None;
        }
        let thread = match self.fault {
            "strand" => None,
            "repeat" => self.last_picked.or_else(|| self.ready.pop(offer)),
            _ => self.ready.pop(offer),
        }?;
        self.enter("pick", thread.index().to_string());
        self.last_picked = Some(thread);
        Some(Pick::new(thread).slice(ms(2)))
    }

    fn peek(&self, offer: &Offer<'_>) -> Option<ThreadId> {
        self.ready.peek(offer)
    }

    fn is_timed(&self) -> bool {
        true
    }

    fn ran(&mut self, thread: Thread<'_>, run: &Run, _: &mut Cx<'_>) {
        let (index, duration) = (thread.id().index(), run.duration());
        self.enter("ran", format!("{index},{duration:?},{}", run.is_still_ready()));
    }

    fn alarm(&mut self, cx: &mut Cx<'_>) {
        self.enter("alarm", format!("{:?}", cx.now()));
        self.idles_until = None;
    }

    fn exited(&mut self, thread: Thread<'_>, _: &mut Cx<'_>) {
        self.enter("exited", thread.id().index().to_string());
    }
}

#[test]
fn a_policy_is_told_the_whole_life_of_each_thread() -> Outcome {
    let log = Log::default();
    let probe = Probe { log: log.clone(), idles_until: Some(at(5)), ..Probe::default() };
    let sim = sim_with(Runtime::builder().policy(probe)).allocating();
    sim.spawn(sim.job("a", 3))?;
    sim.spawn(sim.job("b", 1))?;
    assert_eq!(sim.run(), "b@8 a@9");
    assert_eq!(
        log.take(),
        "admit(0) enqueue(0,Woken) admit(1) enqueue(1,Woken) alarm(5ms) \
         pick(0) ran(0,2ms,true) enqueue(0,SliceEnded) pick(1) ran(1,1ms,false) exited(1) \
         pick(0) ran(0,1ms,false) exited(0)"
    );
    Ok(())
}

#[test]
fn a_policys_alarm_wakes_a_real_runtime() -> Outcome {
    let until = time::now() + Duration::from_millis(5);
    let probe = Probe { idles_until: Some(until), ..Probe::default() };
    let runtime = Rig::new(Runtime::builder().policy(probe).processors(2).build()?).allocating();
    assert!(runtime.spawn(async { time::now() })?.blocking()? >= until);
    assert_eq!(runtime.policy_name(), "probe");
    Ok(())
}

#[test]
fn a_policy_can_refuse_a_thread() {
    let sim = sim_with(Runtime::builder().policy(Probe::default())).allocating();
    let error = sim.thread::<()>("big").weight(10).prepare().unwrap_err();
    assert!(error.is_refused() && !error.is_closed());
    assert_eq!(error.to_string(), r#"the policy refused thread "big": too heavy"#);
    assert!(sim.task("big").weight(10).spawn(async {}).unwrap_err().is_refused());
    assert!(sim.task("small").weight(9).spawn(async {}).is_ok());
}

const FAULTS: [(&str, &str); 8] = [
    ("admit", "panicked: in admit"),
    ("rank", "panicked: in rank"),
    ("enqueue", "panicked: in enqueue"),
    ("pick", "panicked: in pick"),
    ("ran", "panicked: in ran"),
    ("exited", "panicked: in exited"),
    ("repeat", "picked a thread that is not ready"),
    ("strand", "left ready threads stranded, with no alarm set"),
];

#[test]
fn a_faulty_policy_fails_a_simulation() -> Outcome {
    for ((fault, report), processors) in FAULTS.into_iter().flat_map(|it| [(it, 1), (it, 3)]) {
        let probe = Probe { fault, ..Probe::default() };
        let sim = sim_with(Runtime::builder().policy(probe).processors(processors)).allocating();
        sim.spawn(sim.job("a", 1))?;
        sim.spawn(sim.job("b", 1))?;
        let error = sim.run_until(Time::NEVER).unwrap_err();
        assert!(!error.is_stalled());
        assert_eq!(error.to_string(), format!(r#"policy "probe" {report}"#));
    }
    Ok(())
}

#[test]
fn a_faulty_policy_is_reported_and_replaced_in_real_time_and_no_work_is_lost() -> Outcome {
    for ((fault, report), processors) in FAULTS.into_iter().flat_map(|it| [(it, 1), (it, 3)]) {
        let (reports, _guard) = crate::events::capture("cool_jazz=error", &["message"]);
        let builder = Runtime::builder().policy(Probe { fault, ..Probe::default() });
        let runtime = Rig::new(builder.processors(processors).build()?).allocating();
        for _ in 0..2 {
            let tasks = [(); 4].map(|()| runtime.spawn(yield_now()));
            tasks.into_iter().try_for_each(|task| Outcome::Ok(task?.blocking()?))?;
        }
        assert_eq!(runtime.policy_name(), "short-first", "after {fault}");
        drop(runtime);
        assert_eq!(reports.take(), format!(r#"policy "probe" {report}; "short-first" takes over"#));
    }
    Ok(())
}

#[test]
fn the_replacement_for_a_faulty_policy_ranks_queued_messages_afresh() -> Outcome {
    let probe = Probe { fault: "pick", ..Probe::default() };
    let runtime = Rig::new(Runtime::builder().policy(probe).processors(1).build()?).allocating();
    let thread = runtime.thread("t").by_urgency().prepare()?;
    [1, 3, 2].into_iter().try_for_each(|n| thread.port().send(n).priority(n).try_now())?;
    let thread = thread.spawn_fn(Vec::new(), async |seen, n, _| {
        seen.push(n);
        Ok(cool_jazz::Flow::Continue)
    });
    assert_eq!(thread.join().blocking()?, [3, 2, 1]);
    Ok(())
}
