//! What counts as a miss, and how `jazz why` sums the misses up.

use cool_jazz::{Constraint, Flow, Reply, Runtime, scope, time};
use serde_json::json;

use crate::{Case, at, ms, stage};

#[test]
fn a_message_that_is_late_at_every_hop_counts_once() {
    let case = Case::simulate(|sim| {
        let show = stage(sim.thread("show"), None)?;
        let decode = stage(sim.thread("decode"), Some(stage(sim.thread("scale"), Some(show))?))?;
        (0..5).try_for_each(|it| {
            decode.send(2).release(at(10 * it)).deadline(at(10 * it + 1)).try_now()
        })?;
        Ok(decode.send(2).release(at(100)).deadline(at(200)).try_now()?)
    });
    let why = case.why("trace");
    assert_eq!([&why["messages"], &why["missed"], &why["overdue"]], [6, 5, 0]);
}

#[test]
fn a_call_is_part_of_its_callers_way() {
    let case = Case::simulate(|sim| {
        let table = sim.thread("table").spawn_fn((), async |_, reply: Reply<()>, _| {
            time::work(ms(2)).await;
            reply.send(());
            Ok(Flow::Continue)
        })?;
        let table = table.port();
        sim.task("request").deadline(at(1)).spawn(async move {
            for _ in 0..3 {
                table.call(|reply| reply).await.unwrap();
            }
        })?;
        Ok(())
    });
    let why = case.why("trace");
    assert_eq!([&why["missed"], &why["late_ns"]], [1, 5_000_000]);
}

#[test]
fn a_scope_that_only_keeps_a_source_urgent_is_none() {
    let case = Case::simulate(|sim| {
        let urgent = scope(Constraint::NONE.with_deadline(at(2)), std::future::pending::<()>());
        sim.task("source").deadline(at(20)).spawn(time::timeout(ms(9), urgent))?;
        Ok(())
    });
    assert!(case.run("why trace").contains("No deadline was missed."));
}

#[test]
fn it_opens_with_the_cause_sums_all_up_and_explains_any_one() {
    let case = Case::simulate(|sim| {
        let (audio, video) =
            (stage(sim.thread("audio").priority(1), None)?, stage(sim.thread("video"), None)?);
        for start in [0, 100, 200] {
            audio.send(9).release(at(start)).try_now()?;
            video.send(1).release(at(start)).deadline(at(start + 5)).try_now()?;
        }
        Ok(audio.send(30).release(at(500)).deadline(at(510)).label("long").try_now()?)
    });
    let text = case.run("why trace");
    let opening = "\"long\" at \"audio\" finished 20 ms late.\nCause: At \"audio\", 30 ms running.\nLikely remedy: ";
    assert!(text.starts_with(opening) && text.contains("The trace has 4 misses"), "{text}");
    let row = |cause, thread, late, by: u64, at: u64| json!({ "cause": cause, "thread": thread, "late": late, "worst_late_ns": by * 1_000_000, "worst_at_ns": at * 1_000_000 });
    assert_eq!(
        case.why("trace")["summary"],
        json!([row("outranked", "video", 3, 5, 10), row("running", "audio", 1, 20, 530)])
    );
    assert!(text.contains("--at 0.01\n"), "{text}");
    assert_eq!(case.why("trace --at 0.109")["start_ns"], 100_000_000);
    assert!(case.refusal("why trace nobody --at 1").contains("no such message was late"));
}

#[test]
fn a_thread_that_a_higher_priority_displaces_was_preempted() {
    let case = Case::simulate_with(Runtime::builder(), |sim| {
        sim.task("video").deadline(at(90)).spawn(time::work(ms(50)))?;
        sim.run_until(at(30))?;
        sim.task("audio").priority(1).spawn(time::work(ms(1)))?;
        Ok(())
    });
    case.run("export trace -o out.json");
    let events = String::from_utf8(case.read("out.json")).unwrap();
    assert!(events.contains("preempted") && !events.contains("slice-ended"));
}

#[test]
fn a_window_is_read_without_the_rest_and_shows_the_same() {
    let case = Case::simulate(|sim| {
        let port = stage(sim.thread("in"), Some(stage(sim.thread("out"), None)?))?;
        port.every(ms(4), |_| 1).start()?;
        Ok(sim.run_until(at(200_000))?)
    });
    let whole = case.read("trace");
    let runs = |words: &str| {
        case.run(&format!("export trace -o out.json {words}"));
        let all: serde_json::Value = serde_json::from_slice(&case.read("out.json")).unwrap();
        let times = all["traceEvents"].as_array().unwrap().iter().filter(|it| it["name"] == "out");
        times
            .filter_map(|it| it["ts"].as_f64())
            .filter(|ts| (50e6..50.01e6).contains(ts))
            .collect::<Vec<_>>()
    };
    assert_eq!(runs("--from 50 --to 50.01"), [50.001e6, 50.005e6, 50.009e6]);
    case.run("timeline trace -o out.html --from 50 --to 50.01");
    let page = String::from_utf8(case.read("out.html")).unwrap();
    let read = page.split_once("simulated, ").unwrap().1.split(' ').next().unwrap();
    assert!(
        read.parse::<usize>().unwrap() < whole.len() / 150,
        "{read} events of {} bytes",
        whole.len()
    );
}
