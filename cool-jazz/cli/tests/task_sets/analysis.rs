//! `jazz analyze`.

use serde_json::{Value, json};

use crate::{jazz, pair, printed, report};

fn verdict(set: &Value, options: &[&str]) -> Value {
    report("analyze", set.to_string(), options)["verdict"].take()
}

#[test]
fn the_table_gives_each_bound_each_test_and_the_verdict() {
    let expected = "\
fixed-priority on 1 processor, utilisation 0.971

task  cost µs  period µs  blocking µs  deadline µs  response bound µs        verdict
a           2          5            0            5                  2    schedulable
b           4          7            0            7                  8  unschedulable

test                    policy        verdict
response times  fixed-priority  unschedulable
demand                     edf    schedulable

unschedulable under fixed-priority: in the worst case a job misses its deadline
";
    let output = jazz("analyze", pair().to_string(), &["--policy", "fixed-priority"]);
    assert_eq!(printed(output), expected);
}

/// Audsley, Burns, Richardson, Tindell and Wellings (1993), table 3.
#[test]
fn the_avionics_case_study_has_its_published_response_times() {
    // Cost in µs, period and deadline in ms, blocking and response in µs.
    let table = [
        (51, 1, 1, 0, 51),
        (3000, 2000, 5, 300, 3504),
        (2000, 25, 25, 600, 5906),
        (5000, 25, 25, 900, 11512),
        (1000, 40, 40, 1350, 13064),
        (3000, 50, 50, 1350, 16217),
        (5000, 50, 50, 750, 20821),
        (8000, 59, 59, 750, 36637),
        (9000, 80, 80, 1350, 47798),
        (2000, 80, 80, 450, 48949),
        (5000, 100, 100, 1050, 99150),
        (1000, 200, 200, 450, 99550),
        (3000, 200, 200, 450, 140641),
        (1000, 200, 200, 450, 141692),
        (1000, 200, 200, 1350, 143694),
        (3000, 1000, 1000, 0, 145446),
        (1000, 1000, 1000, 0, 146497),
        (1000, 1000, 1000, 0, 147548),
    ];
    let task = |((cost, period, deadline, blocking, _), number): (_, i32)| {
        json!({"cost_us": cost, "period": format!("{period}ms"), "deadline": format!("{deadline}ms"),
               "blocking_us": blocking, "priority": -number})
    };
    let mut tasks: Vec<_> = table.into_iter().zip(1..).map(task).collect();
    tasks[11]["jitter"] = json!("1ms");
    let set = json!({"policy": "fixed-priority", "tasks": tasks});
    let analysis = report("analyze", set.to_string(), &[]);
    for ((.., published), number) in table.into_iter().zip(1..) {
        assert_eq!(analysis["tasks"][format!("task{number}")]["response_us"], published);
    }
}

#[test]
fn the_verdict_follows_the_policy_and_the_processors() {
    assert_eq!(verdict(&pair(), &[]), "schedulable");
    assert_eq!(verdict(&pair(), &["--policy", "priority-edf"]), "unschedulable");
    assert_eq!(verdict(&pair(), &["--policy", "stride"]), "unknown");
    assert_eq!(verdict(&pair(), &["--policy", "stride", "--processors", "2"]), "schedulable");
}

#[test]
fn offsets_may_rule_out_the_worst_case_but_not_an_overload() {
    let task =
        |offset| json!({"period_us": 4, "cost_us": 2, "deadline_us": 2, "offset_us": offset});
    let set =
        |offsets: &[u64]| json!({"tasks": offsets.iter().copied().map(task).collect::<Vec<_>>()});
    assert_eq!(verdict(&set(&[0, 0]), &[]), "unschedulable");
    assert_eq!(verdict(&set(&[0, 2]), &[]), "unknown");
    assert_eq!(verdict(&set(&[0, 2, 1]), &[]), "unschedulable");
    let table = printed(jazz("analyze", set(&[0, 0]).to_string(), &[]));
    assert!(table.contains("edf: the jobs that are released and due within 2 µs can take 4 µs"));
}
