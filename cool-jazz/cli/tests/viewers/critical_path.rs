//! Which message `jazz why` explains, and over which hops.

use cool_jazz::{Constraint, Flow, scope, time};

use crate::{Case, HOSTILE, at, ms, outline, stage, troubled};

#[test]
fn the_whole_explanation() {
    let expected = r#""show" at "show" finished 3 ms late.
Cause: At "show", 4 ms waiting for mutex "table", held by "logger".
Likely remedy: "logger" kept a lock from "show" for 4 ms. Do less while holding it, and never wait meanwhile, or give the data a thread of its own.

The trace has 1 miss, among 1 message with a deadline.

"show" at "show" began at 1 ms, took 9 ms over 2 hops, and had 6 ms.

At "decode": 4 ms
        2 ms   22%  outranked by "audio"
        2 ms   22%  running

At "show": 5 ms
        4 ms   44%  waiting for mutex "table", held by "logger"
        1 ms   11%  running

In all: 9 ms
        4 ms   44%  waiting for a lock
        3 ms   33%  running
        2 ms   22%  outranked
"#;
    assert_eq!(troubled("show").run("why trace"), expected);
}

#[test]
fn a_label_picks_the_worst_of_its_messages_and_follows_it_to_the_end() {
    let case = Case::simulate(|sim| {
        let last = stage(sim.thread("last"), None)?;
        let first = stage(sim.thread("first"), Some(last))?;
        for (start, cost, label) in [(0, 9, "late"), (100, 1, "timely"), (200, 2, "timely")] {
            first.send(cost).release(at(start)).deadline(at(start + 10)).label(label).try_now()?;
        }
        Ok(first.send(3).release(at(300)).label("free").try_now()?)
    });
    assert_eq!(case.why("trace")["label"], "late");
    let timely = case.why("trace timely");
    assert_eq!(outline(&timely), "first: 2 running; last: 2 running");
    assert_eq!(timely["outcome"], "finished with 6 ms to spare");
    assert_eq!(outline(&case.why("trace free")), "first: 3 running; last: 3 running");
    assert!(
        case.refusal("why trace lost")
            .contains(r#""lost"; the labels are "free", "late", "timely""#)
    );
}

#[test]
fn a_critical_path_begins_where_its_deadline_was_set_and_goes_through_forwards_and_delays() {
    let case = Case::simulate(|sim| {
        let last = stage(sim.thread("last"), None)?;
        let delay = sim.thread("delay").spawn_fn(last, async |last, cost, _| {
            last.send(cost).release(ms(4)).await?;
            Ok(Flow::Continue)
        })?;
        let router = sim.thread("router").spawn_fn(delay.port(), async |next, cost: u64, cx| {
            time::work(ms(1)).await;
            cx.forward(next, cost).await?;
            Ok(Flow::Continue)
        });
        let router = router?.port();
        sim.task("source").deadline(at(900)).spawn(async move {
            time::work(ms(50)).await;
            router.send(2).deadline(ms(5)).await
        })?;
        Ok(())
    });
    let expected = "router: 1 running; delay: ; last: 4 delayed until its release, 2 running";
    assert_eq!(outline(&case.why("trace")), expected);
}

#[test]
fn a_deadline_long_past_does_not_make_a_prompt_message_the_worst() {
    let case = Case::simulate(|sim| {
        let port = stage(sim.thread("worker"), None)?;
        port.send(5).deadline(at(2)).label("slow").try_now()?;
        sim.run_until(at(500))?;
        Ok(port.send(1).deadline(at(0)).label("at once").try_now()?)
    });
    assert_eq!(case.why("trace")["label"], "slow");
}

#[test]
fn names_cannot_drive_the_terminal() {
    let case = troubled(HOSTILE);
    assert_eq!(case.why("trace")["label"], HOSTILE);
    let text = case.run("why trace");
    assert!(text.contains(r"\u{1b}[2J") && !text.contains('\u{1b}'), "{text}");
}

#[test]
fn the_worst_job_of_a_task_set() {
    let case = Case::new();
    let tasks = r#"{"policy": "fixed-priority", "horizon": "20ms", "tasks": [
        {"name": "fast", "period": "4ms", "cost": "2ms", "priority": 2},
        {"name": "slow", "period": "20ms", "cost": "3ms", "deadline": "6ms", "priority": 1}]}"#;
    case.write("set.json", tasks.as_bytes());
    assert_eq!(case.run("simulate set.json --trace trace"), case.run("simulate set.json"));
    assert_eq!(outline(&case.why("trace")), "slow: 4 outranked by fast, 3 running");
    assert!(case.refusal("simulate set.json --trace set.json").contains("overwrite the input"));
    assert_eq!(case.why("trace fast")["outcome"], "finished with 2 ms to spare");
}

#[test]
fn a_scope_that_only_keeps_its_thread_urgent_is_no_miss() {
    let case = Case::simulate(|sim| {
        for life in [100, 5000] {
            let urgent =
                scope(Constraint::new().with_deadline(at(0)), std::future::pending::<()>());
            sim.task("reader").spawn(async move { time::timeout(ms(life), urgent).await })?;
        }
        Ok(stage(sim.thread("worker"), None)?.send(5).deadline(at(2)).label("slow").try_now()?)
    });
    assert_eq!(case.why("trace")["label"], "slow");
    assert!(case.run("why trace").contains("The trace has 1 miss,"));
}
