//! `jazz what-if`: its prediction equals the same program's own run under the other setting.

use std::sync::Arc;

use cool_jazz::sync::{Mutex, oneshot};
use cool_jazz::{Builder, Flow, Reply, Result, Runtime, Simulation, policy, time};
use serde_json::{Value, json};

use crate::{Case, HOSTILE, at, hold, ms, stage, troubled};

fn what_if(case: &Case, words: &str) -> Value {
    serde_json::from_str(&case.run(format!("what-if trace --json {words}").trim())).unwrap()
}

fn under(name: &str) -> Builder {
    Runtime::builder().policy(policy::by_name(name).unwrap())
}

#[test]
fn on_a_task_set_it_equals_jazz_simulate() {
    // It is overloaded, so that under some policies a task never runs.
    let set = json!({"horizon_us": 200_000, "tasks": [
        {"name": "a", "period_us": 5000, "cost_us": 2500, "weight": 3, "class": "real-time"},
        {"name": "b", "period_us": 7000, "cost_us": 3600, "offset_us": 300, "budget_us": 1000},
        {"name": "c", "period_us": 23_000, "cost_us": 4000, "deadline_us": 30_000, "budget_us": 3000},
    ]});
    let case = Case::new();
    case.write("set.json", set.to_string().as_bytes());
    for (recorded, processors) in [("fixed-priority", 1), ("stride", 1), ("edf", 2)] {
        case.run(&format!("simulate set.json --policy {recorded} --trace trace"));
        let predicted = what_if(
            &case,
            &if processors == 1 { String::new() } else { format!("--processors {processors}") },
        );
        for (name, prediction) in predicted["policies"].as_object().unwrap() {
            let words = format!("simulate set.json --policy {name} --processors {processors}");
            let run: Value = serde_json::from_str(&case.run(&format!("{words} --json"))).unwrap();
            let tasks = run["tasks"].as_object().unwrap().values();
            let finished: usize =
                tasks.clone().map(|it| it["finish_us"].as_array().unwrap().len()).sum();
            let missed: u64 = tasks.flat_map(|it| it["missed"].as_u64()).sum();
            let overdue = case
                .run(&words)
                .split_once("at the horizon: ")
                .map_or(0, |it| it.1.trim().parse().unwrap());
            let counts = ["messages", "missed", "overdue"].map(|key| &prediction[key]);
            assert_eq!(counts, [finished as u64, missed, overdue], "{name}, from {recorded}");
        }
        assert_eq!(predicted["recorded"]["missed"], case.why("trace")["missed"]);
    }
}

/// A pipeline with a short queue, requests that call, join, sleep and await, and a load.
fn program(sim: &Simulation) -> Result<()> {
    let decode = stage(
        sim.thread("decode"),
        Some(stage(sim.thread("show").priority(1).capacity(2), None)?),
    )?;
    (0..40).try_for_each(|it| {
        decode.send(3).release(at(20 * it)).deadline(at(20 * it + 11)).try_now()
    })?;
    let table = sim.thread("table").spawn_fn((), async |_, reply: Reply<()>, _| {
        time::work(ms(1)).await;
        reply.send(());
        Ok(Flow::Continue)
    })?;
    sim.task("load").spawn(time::work(ms(5000)))?;
    for count in 0..15 {
        sim.run_until(at(7 + 53 * count))?;
        let table = table.port();
        sim.task("request").deadline(ms(18)).spawn(async move {
            table.call(|reply| reply).await.unwrap();
            time::sleep(ms(2)).await;
            cool_jazz::spawn(time::work(ms(2))).unwrap().await.unwrap();
            let (answer, answered) = oneshot::channel();
            cool_jazz::spawn(async {
                time::work(ms(1)).await;
                _ = answer.send(());
            })
            .unwrap();
            answered.await.unwrap();
        })?;
    }
    Ok(())
}

#[test]
fn on_a_program_it_equals_a_run_under_the_other_policy() {
    let predicted = what_if(&Case::simulate_with(under("short-first"), program), "");
    let mut outcomes = std::collections::BTreeSet::new();
    for name in
        ["short-first", "priority-edf", "edf", "fixed-priority", "stride", "round-robin", "fifo"]
    {
        let run = what_if(&Case::simulate_with(under(name), program), "--policy edf");
        assert_eq!(predicted["policies"][name], run["recorded"], "{name}");
        outcomes.insert(run["recorded"].to_string());
    }
    assert!(outcomes.len() >= 5, "{outcomes:?}");
}

#[test]
fn a_join_that_was_given_up_does_not_hold_up_the_replay() {
    let case = Case::simulate(|sim| {
        sim.task("request").deadline(at(4)).spawn(async {
            _ = time::timeout(ms(1), cool_jazz::spawn(std::future::pending::<()>()).unwrap()).await;
            time::work(ms(5)).await;
        })?;
        Ok(())
    });
    assert_eq!(what_if(&case, "--policy edf")["predicted"]["worst_late_ns"], 2_000_000);
}

#[test]
fn a_wait_for_a_lock_lends_urgency_as_it_did() {
    let case = Case::simulate(|sim| {
        let lock = Arc::new(Mutex::new(()));
        sim.task("logger").spawn(hold(lock.clone(), time::work(ms(5))))?;
        sim.run_until(at(1))?;
        sim.task("middle").priority(1).spawn(time::work(ms(50)))?;
        sim.task("audio").priority(2).deadline(at(4)).spawn(hold(lock, time::work(ms(1))))?;
        Ok(())
    });
    assert_eq!(what_if(&case, "--policy fixed-priority")["predicted"]["worst_late_ns"], 2_000_000);
    assert_eq!(what_if(&case, "--cost logger=0.5")["predicted"]["missed"], 0);
}

#[test]
fn it_changes_a_priority_a_weight_a_cost_or_the_processors() {
    let case = Case::simulate(|sim| {
        sim.task("rival").priority(1).spawn(time::work(ms(20)))?;
        Ok(stage(sim.thread("video"), None)?.send(10).deadline(at(15)).try_now()?)
    });
    for (words, missed) in [
        ("--policy edf", 0),
        ("--policy fixed-priority", 1),
        ("--processors 2", 0),
        ("--priority video=2", 0),
        ("--cost rival=0.2", 0),
        ("--policy stride", 1),
        ("--policy stride --weight video=4", 0),
    ] {
        let answer = what_if(&case, words);
        assert_eq!(
            [&answer["recorded"]["missed"], &answer["predicted"]["missed"]],
            [1, missed],
            "{words}"
        );
    }
    case.run("what-if trace --cost video=2 --trace predicted");
    assert_eq!(case.why("predicted")["late_ns"], 25_000_000);
    let table = case.run("what-if trace");
    assert!(policy::names().all(|name| table.contains(&format!("\n{name} "))), "{table}");
    assert!(table.contains("as by shedding"));
}

#[test]
fn bad_input_is_refused_by_name_and_nothing_is_lost() {
    let case = troubled(HOSTILE);
    let trace = case.read("trace");
    case.write("film", b"no trace at all");
    for (words, why) in [
        ("trace --policy bebop", "bebop"),
        ("trace --cost nobody=2", "no thread is named \"nobody\"; there are"),
        ("trace --cost audio=NaN", "a factor is from"),
        ("trace --weight audio=0", "zero"),
        ("trace --priority audio", "then ="),
        ("trace --trace trace", "overwrite the input"),
        ("film", "not a cool-jazz trace"),
    ] {
        let refusal = case.refusal(&format!("what-if {words}"));
        assert!(refusal.contains(why) && !refusal.contains("\u{1b}[2J"), "{refusal}");
    }
    assert_eq!(case.read("trace"), trace);
    for length in (40..trace.len()).step_by(97) {
        case.write("cut", &trace[..length]);
        assert!(case.run("what-if cut --policy edf").contains("cut short"), "{length}");
    }
}
