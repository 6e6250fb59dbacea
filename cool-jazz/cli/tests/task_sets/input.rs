//! Files that are accepted, and the errors for those that are not.

use serde_json::{Value, json};

use crate::{assert_refused, command, jazz, pair, printed, schedule, simulate};

/// The same set as `pair`.
const TOML: &str = r#"# 97% of a processor
policy = "edf"
horizon = "0.028ms"

[[tasks]]
name = "a"
period = "5us"
cost = "2 µs"
priority = 2

[[tasks]]
name = "b"
period_us = 7
cost = "4000ns"
priority = 1
"#;

fn pair_with(key: &str, value: Value) -> String {
    let mut set = pair();
    set[key] = value;
    set.to_string()
}

#[test]
fn other_spellings_of_a_file_give_the_same_schedule() {
    let plain = serde_json::to_string_pretty(&pair()).unwrap();
    let marked = format!("\u{feff}{}", plain.replace('\n', "\r\n"));
    let spellings: [Vec<u8>; 7] = [
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        marked.into(),
        plain.replace("28", "2.8e1").replace('7', "7.0").into(),
        pair_with("version", json!(1)).into(),
        pair_with("policy", json!("EDF")).into(),
        pair_with("expected", json!({"a": {"finish_us": [1], "missed": 9}, "b": "?"})).into(),
    ];
    let expected = schedule(&plain, &[]);
    for spelling in spellings {
        assert_eq!(schedule(spelling, &[]), expected);
    }
}

#[test]
fn a_path_that_is_no_file_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let run = |path| command(path, &[]).output().unwrap();
    let missing = folder.path().join("gone.json");
    assert_refused(run(&missing), "gone.json: cannot read the file: No such file");
    assert_refused(run(folder.path()), "Is a directory");
}

#[test]
fn toml_and_loosely_typed_json_give_the_same_schedule() {
    let loose = r#"// two tasks
        {policy: 'edf', "Horizon": "28US", "tasks": [
            {"name": "a", "period_us": "5", "cost": "2e-6s", "priority": "2", "offset": 0},
            {"name": "b", "period": "7μs", "cost_us": 4, "priority": 1,}, /* that is all */
        ],}"#;
    let expected = schedule(pair().to_string(), &[]);
    for spelling in [
        TOML,
        loose,
        &format!("\u{feff}version = 1\r\n{}", TOML.replace('\n', "\r\n")),
        &TOML.replace('\n', "\r"),
        &TOML.replace(" = ", "\u{a0}=\u{a0}"),
        &TOML.replace("[[tasks]]", "  [[task]]\t"),
    ] {
        assert_eq!(schedule(spelling, &[]), expected, "{spelling}");
    }
}

#[test]
fn a_period_and_a_cost_are_enough() {
    let set = r#"tasks = [{period = "7us", cost = "4us"}, {period = "5us", cost = "2us"}]"#;
    // One whole pattern, and without priorities the shorter deadline goes first.
    let table = printed(simulate(set, &["--policy", "fixed-priority"]));
    assert!(table.starts_with("fixed-priority (by deadline) on 1 processor for 35 µs"), "{table}");
    let tasks = schedule(set, &["--policy", "fixed-priority", "--horizon", "14us"]);
    assert_eq!(tasks["task1"], json!({"finish_us": [8, 14], "missed": 1}));
    assert_eq!(tasks["task2"], json!({"finish_us": [2, 7, 12], "missed": 0}));
}

#[test]
fn a_pattern_that_takes_years_to_repeat_gets_a_shorter_horizon() {
    let task = |period| json!({"period_us": period, "cost_us": 1, "offset_us": 5});
    let set = json!({"tasks": ([999_983, 999_979, 999_961].map(task))});
    let finishes = &schedule(set.to_string(), &[])["task1"]["finish_us"];
    assert_eq!(finishes.as_array().unwrap().len(), 33_334);
}

#[test]
fn a_mistake_names_its_line_and_its_cause() {
    for (right, wrong, cause) in [
        ("period_us = 7", "perod = 7", "line 13: task \"b\": unknown key `perod`; the keys here"),
        (
            "period_us = 7",
            "period = 7",
            "line 13: task \"b\": `period` needs a unit, as in \"7ms\"",
        ),
        ("period_us = 7", "period = 2.5ms", "line 13: a time with a unit needs quotes: \"2.5ms\""),
        ("period_us = 7", "", "line 11: task \"b\": `period` is missing"),
        (
            "period_us = 7",
            "period_us = 7\nperiod = '7us'",
            "line 14: task \"b\": `period` is given twice",
        ),
        ("period_us = 7", "period_us = 7\nperiod_us = 7", "line 14: not valid TOML: duplicate key"),
        ("period_us = 7", "period_us = nan", "line 13: task \"b\": `period_us` must be a whole"),
        ("\"5us\"", "\"0ms\"", "line 7: task \"a\": `period` must be longer than zero"),
        ("\"5us\"", "\"2,5ms\"", "line 7: task \"a\": `period` must be a number and a unit"),
        ("\"5us\"", "\"5 fortnights\"", "line 7: task \"a\": `period` needs a unit of ns, us"),
        ("\"5us\"", "\"-5us\"", "line 7: task \"a\": `period` must not be negative"),
        ("\"5us\"", "\"5500ns\"", "line 7: task \"a\": `period` must be a whole number of micro"),
        ("\"b\"", "\"a\"", "line 12: two tasks are named \"a\""),
        ("\"edf\"", "edf", "line 2: not valid TOML"),
        ("\"edf\"", "\"bebop\"", "line 2: `policy` names an unknown policy \"bebop\""),
    ] {
        for subcommand in ["simulate", "analyze", "run"] {
            assert_refused(jazz(subcommand, TOML.replace(right, wrong), &[]), cause);
        }
    }
}

#[test]
fn a_malformed_file_is_refused() {
    for (contents, cause) in [
        (&b" \n"[..], "the file is empty"),
        (b"{\n\"name\": \"caf\xe9\"}", "line 2: not text in UTF-8"),
        (b"{\n\"horizon_us\": 5\n\"tasks\": []}", "line 2: not valid JSON"),
        (b"{\"horizon_us\": 5, \"tasks\": [", "line 1: not valid JSON"),
        (b"[]", "a task set must be a table of keys, not a list"),
        (b"{}", "`tasks` is missing"),
        (b"[tasks]\nname = 'a'", "in TOML, write [[tasks]]"),
        (b"{\"horizon_us\": 5,\n\"horizon_us\": 6}", "line 2: `horizon` is given twice"),
        (b"{\"sporadic\": [], \"version\": 2}", "version 2; this jazz reads only 1"),
    ] {
        assert_refused(simulate(contents, &[]), cause);
    }
}

#[test]
fn a_file_past_a_limit_is_refused() {
    let many = format!("tasks = [{}]", "{period = '1s', cost = '1us'},\n".repeat(10_001));
    assert_refused(
        simulate(many, &[]),
        "line 10001: there are 10001 tasks, and the limit is 10000",
    );
    assert_refused(simulate(" ".repeat(17 << 20), &[]), "larger than 16 MiB");
    assert_refused(simulate("{\"a\":".repeat(100_000), &[]), "not valid JSON");
    assert_refused(simulate(format!("a = {}", "[".repeat(100_000)), &[]), "not valid TOML");
}

#[test]
fn a_bad_key_of_the_set_is_named() {
    for (key, value, cause) in [
        ("horizons", json!(5), "unknown key `horizons`"),
        ("horizon_us", json!(u64::MAX), "`horizon_us` must be under 31 years"),
        ("horizon_us", json!(35_000_000_000_u64), "12000000000 jobs are released"),
        ("processors", json!(0), "`processors` must be from 1 to"),
        ("processors", json!(1_000_000), "`processors` must be from 1 to"),
        ("processors", Value::Null, "`processors` must be a whole number, not null"),
        ("policy", json!("bebop"), "priority-edf, edf, fixed-priority, stride"),
        ("tasks", json!([]), "`tasks` is empty"),
        ("tasks", json!([["a", 5, 2, 5, 0, 0, 1]]), "a task must be a table of keys"),
    ] {
        assert_refused(simulate(pair_with(key, value), &[]), cause);
    }
}

#[test]
fn a_bad_key_of_a_task_is_named() {
    for (key, value, cause) in [
        ("period_us", json!(0), "task \"b\": `period_us` must be longer than zero"),
        ("cost_us", json!(0), "`cost_us` must be longer than zero"),
        ("cost_us", json!(1.5), "`cost_us` must be a whole number of microseconds"),
        ("deadline_us", json!(1e300), "`deadline_us` must be under 31 years"),
        ("deadline_us", Value::Null, "`deadline_us` must be a number, not null"),
        ("offset_us", json!(-1), "`offset_us` must not be negative"),
        ("priority", json!(1_u64 << 31), "`priority` must be from"),
        ("weight", json!(0), "`weight` must be from 1 to"),
        ("class", json!("first"), "`class` must be real-time, system or time-sharing"),
        ("name", json!(""), "`name` is empty"),
        ("name", json!("a"), "two tasks are named \"a\""),
        ("\u{1b}[2J\n", json!(1), r"unknown key `\u{1b}[2J\n`"),
    ] {
        let mut set = pair();
        set["tasks"][1][key] = value;
        assert_refused(simulate(set.to_string(), &[]), cause);
    }
}

#[test]
fn a_few_jobs_of_endless_slices_are_refused() {
    let years = 10_u64.pow(15);
    let task = |name| json!({"name": name, "period_us": years, "cost_us": years});
    let set = json!({"horizon_us": years, "tasks": [task("a"), task("b")]}).to_string();
    assert_refused(simulate(&set, &[]), "priority-edf cuts the work into 100000000000 slices");
    assert_refused(simulate(&set, &["--policy", "Stride"]), "1000000000000 slices");
}

#[test]
fn a_bad_option_is_named() {
    for (options, cause) in [
        (["--policy", "bebop"], "priority-edf, edf, fixed-priority, stride"),
        (["--horizon", "5"], "needs a unit"),
        (["--horizon", "0s"], "longer than zero"),
        (["--compare", "--policy=edf"], "cannot be used with"),
        (["--processors", "0"], "--processors"),
        (["--processors", "1000000"], "--processors"),
    ] {
        assert_refused(simulate(pair().to_string(), &options), cause);
    }
}
