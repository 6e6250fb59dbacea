//! `jazz simulate --compare`.

use cool_jazz::policy;
use serde_json::json;

use crate::{pair, printed, report, schedule, simulate};

#[test]
fn each_column_is_that_policys_own_run() {
    let comparison = report("simulate", pair().to_string(), &["--compare"]);
    assert_eq!(comparison["policies"].as_object().unwrap().len(), policy::names().count());
    for policy in policy::names() {
        let alone = schedule(pair().to_string(), &["--policy", policy]);
        for task in ["a", "b"] {
            let finished = alone[task]["finish_us"].as_array().unwrap().len();
            assert_eq!(comparison["policies"][policy]["tasks"][task]["finished"], finished);
        }
    }
    let table = printed(simulate(pair().to_string(), &["--compare"]));
    assert!(
        table.contains("\nmissed  short-first  priority-edf  edf  fixed-priority  stride"),
        "{table}"
    );
    assert!(
        table.contains("\nb                 1             1    0               1  "),
        "{table}"
    );
    assert!(table.contains("\nevery deadline is kept by edf"), "{table}");
}

#[test]
fn a_task_that_starves_is_overdue() {
    let set = json!({"horizon_us": 30, "tasks": [
        {"name": "hog", "period_us": 5, "cost_us": 5, "priority": 1},
        {"name": "starved", "period_us": 10, "cost_us": 1},
    ]});
    let comparison = report("simulate", set.to_string(), &["--compare"]);
    assert_eq!(
        comparison["policies"]["fixed-priority"]["tasks"]["starved"],
        json!({"finished": 0, "missed": 0, "overdue": 3, "worst_response_us": 30})
    );
    let table = printed(simulate(set.to_string(), &[]));
    assert!(table.ends_with("unfinished and overdue at the horizon: 3\n"), "{table}");
}

#[test]
fn budgets_and_classes_shield_a_task_from_an_overrun() {
    let set = r#"horizon = "1s"
        tasks = [
            {name = "audio", period = "5ms", cost = "2ms", class = "real-time"},
            {name = "video", period = "10ms", cost = "9ms", budget = "6ms"},
        ]"#;
    let comparison = report("simulate", set, &["--compare"]);
    let missed = |policy: &str| &comparison["policies"][policy]["tasks"]["audio"]["missed"];
    assert_eq!(["cbs", "classes"].map(missed), [0, 0]);
    assert_ne!(missed("edf"), 0);
    let analysis = report("analyze", set, &["--policy", "cbs"]);
    assert_eq!(analysis["tasks"]["audio"]["verdict"], "schedulable");
    assert_eq!(analysis["verdict"], "unschedulable");

    let table = printed(simulate(set.replace("6ms", "7ms"), &["--compare"]));
    assert!(
        table.contains("cbs: the policy refused thread \"video\": 7ms in 10ms is 70.0%"),
        "{table}"
    );
}
