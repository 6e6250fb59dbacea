//! `jazz export`.

use serde_json::{Value, json};

use crate::{Case, HOSTILE, troubled};

fn named(case: &Case, options: &str, name: &str) -> Vec<Value> {
    case.run(&format!("export trace -o out.json{options}"));
    let all: Value = serde_json::from_slice(&case.read("out.json")).unwrap();
    all["traceEvents"].as_array().unwrap().iter().filter(|it| it["name"] == name).cloned().collect()
}

#[test]
fn a_processor_has_a_slice_for_each_run_within_the_window() {
    let case = troubled(HOSTILE);
    let runs = |options| -> Vec<_> {
        named(&case, options, "logger").iter().map(|it| json!([it["ts"], it["dur"]])).collect()
    };
    assert_eq!(runs(""), [json!([0.0, 1000.0]), json!([5000.0, 4000.0])]);
    assert_eq!(runs(" --from 0.002"), [json!([5000.0, 4000.0])]);
    assert_eq!(named(&case, "", "miss")[0]["args"]["label"], HOSTILE);
}

#[test]
#[ignore = "needs node, and Perfetto's trace processor in PERFETTO_UI"]
fn perfetto_finds_the_slices_the_arrows_and_no_fault() {
    let case = troubled(HOSTILE);
    case.run("export trace -o out.json");
    let slices = "slice s join thread_track k on s.track_id = k.id join thread t using (utid)";
    let lane = |end| format!("(select t.name from {slices} where s.id = {end})");
    let queries = [
        "select json_group_array(name) from stats where severity != 'info' and value > 0".to_owned(),
        format!("select json_array(sum(dur)) from {slices} where t.name = 'processor 0'"),
        format!("select json_array({}, {}, count(*)) from flow", lane("slice_out"), lane("slice_in")),
        format!("select json_array(t.name, ts, dur) from {slices} where s.name = 'inherits'"),
        "select json_array(ts, extract_arg(arg_set_id, 'args.late_ns')) from slice where name = 'miss'".to_owned(),
    ];
    let arguments: Vec<_> =
        ["out.json"].into_iter().chain(queries.iter().map(|it| &**it)).collect();
    let expected = json!([
        [],
        [10_000_000],
        ["decode", HOSTILE, 1],
        ["logger", 5_000_000, 4_000_000],
        [10_000_000, 3_000_000],
    ]);
    assert_eq!(case.node("perfetto.cjs", &arguments), expected);
}
