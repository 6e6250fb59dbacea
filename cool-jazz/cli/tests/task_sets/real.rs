//! `jazz run`. Nothing here depends on how fast the machine is.

use serde_json::json;

use crate::{assert_refused, jazz, printed, report};

#[test]
fn real_jobs_take_their_cost_and_the_run_ends_in_the_middle_of_an_endless_one() {
    let set = r#"tasks = [
        {name = "short", period = "100ms", cost = "3ms"},
        {name = "endless", period = "1h", cost = "1h"},
    ]"#;
    let run = report("run", set, &["--horizon", "1s"]);
    let predicted = json!({"finished": 10, "missed": 0, "overdue": 0, "worst_response_us": 3000});
    assert_eq!(run["predicted"]["short"], predicted);
    let measured = |task: &str, figure: &str| run["measured"][task][figure].as_u64().unwrap();
    // Were `endless` not preempted, only the first would finish.
    assert!((2..=10).contains(&measured("short", "finished")), "{run}");
    assert!(measured("short", "worst_response_us") >= 3000, "{run}");
    assert_eq!(measured("endless", "finished"), 0);
}

#[test]
fn a_long_run_shows_progress_apart_from_its_result() {
    let output = jazz("run", r#"tasks = [{period = "1s", cost = "1ms"}]"#, &["--horizon", "3s"]);
    assert!(String::from_utf8_lossy(&output.stderr).ends_with("%\n"));
    let table = printed(output);
    assert!(
        table.starts_with("priority-edf on 1 processor for 3000000 µs of real time"),
        "{table}"
    );
    assert!(table.contains("task   finished  predicted  missed  predicted"), "{table}");
}

#[test]
fn a_run_that_cannot_be_made_is_refused() {
    let set = r#"tasks = [{period = "1s", cost = "1ms"}]"#;
    assert_refused(jazz("run", set, &["--horizon", "2h"]), "a real run may last an hour");
    assert_refused(jazz("run", set, &["--processors", "65"]), "from 1 to 64");
}
