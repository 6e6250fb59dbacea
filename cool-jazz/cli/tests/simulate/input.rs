//! Files that are accepted, and the errors for those that are not.

use std::process::Output;

use serde_json::{Value, json};

use crate::{command, pair, schedule, simulate};

#[track_caller]
fn assert_refused(output: Output, cause: &str) {
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(error.starts_with("error: ") && error.contains(cause), "{error}");
    assert!(matches!(output.status.code(), Some(1 | 2)), "{}", output.status);
    assert_eq!(output.stdout, b"");
}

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
fn a_malformed_file_is_refused() {
    for (contents, cause) in [
        (&b" \n"[..], "the file is empty"),
        (b"{\"name\": \"caf\xe9\"}", "not text in UTF-8"),
        (b"{\n\"horizon_us\": 5,\n}", "not valid JSON: trailing comma at line 3"),
        (b"{\"horizon_us\": 5, \"tasks\": [", "not valid JSON: EOF"),
        (b"[]", "expected an object"),
        (b"{\"tasks\": []}", "missing field `horizon_us`"),
        (b"{\"horizon_us\": 5, \"horizon_us\": 6}", "duplicate field `horizon_us`"),
        (b"{\"sporadic\": [], \"version\": 2}", "version 2, and this jazz reads only version 1"),
    ] {
        assert_refused(simulate(contents, &[]), cause);
    }
}

#[test]
fn a_bad_key_of_the_set_is_named() {
    for (key, value, cause) in [
        ("horizon", json!(5), "unknown field `horizon`"),
        ("horizon_us", json!(u64::MAX), "`horizon_us` must be from 1 to"),
        ("horizon_us", json!(35_000_000_000_u64), "12000000000 jobs are released"),
        ("processors", json!(0), "`processors` must be from 1 to"),
        ("processors", json!(1_000_000), "`processors` must be from 1 to"),
        ("processors", Value::Null, "null, expected a whole number"),
        ("policy", json!("bebop"), "priority-edf, edf, fixed-priority, stride"),
        ("tasks", json!([]), "`tasks` is empty"),
        ("tasks", json!([["a", 5, 2, 5, 0, 0, 1]]), "expected an object"),
    ] {
        assert_refused(simulate(pair_with(key, value), &[]), cause);
    }
}

#[test]
fn a_bad_key_of_a_task_is_named() {
    for (key, value, cause) in [
        ("period", json!(5), "unknown field `period`"),
        ("period_us", json!(0), "task \"b\": `period_us` must be from 1 to"),
        ("cost_us", json!(0), "`cost_us` must be from 1 to"),
        ("cost_us", json!(1.5), "`1.5`, expected a whole number at line 1"),
        ("cost_us", json!("4"), "string \"4\", expected a whole number"),
        ("deadline_us", json!(1e300), "`deadline_us` must be from 0 to"),
        ("deadline_us", Value::Null, "null, expected a whole number"),
        ("offset_us", json!(-1), "`offset_us` must be from 0 to"),
        ("priority", json!(1_u64 << 31), "`priority` must be from"),
        ("weight", json!(0), "`weight` must be from 1 to"),
        ("name", json!(""), "`name` is empty"),
        ("name", json!("a"), "two tasks are named \"a\""),
        ("\u{1b}[2J\n", json!(1), r"unknown field `\u{1b}[2J\n`"),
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
        (["--processors", "0"], "--processors"),
        (["--processors", "1000000"], "--processors"),
    ] {
        assert_refused(simulate(pair().to_string(), &options), cause);
    }
}
