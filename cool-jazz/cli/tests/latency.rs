//! `jazz latency`, from outside. No test here depends on how fast anything is.

use std::process::{Command, Output};

use serde_json::Value;

fn latency(options: &str) -> Output {
    let mut jazz = Command::new(env!("CARGO_BIN_EXE_jazz"));
    jazz.arg("latency").args(options.split(' ')).output().unwrap()
}

#[track_caller]
fn briefly(options: &str) -> String {
    let Output { status, stdout, stderr } = latency(&format!("--seconds 0.2 {options}"));
    assert!(status.success(), "{}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

fn column<'a>(rows: &'a Value, key: &str) -> Vec<&'a Value> {
    rows.as_array().unwrap().iter().map(|row| &row[key]).collect()
}

#[test]
fn every_release_under_every_load_is_accounted_for() {
    let report: Value = serde_json::from_str(&briefly("--processors 2 --json")).unwrap();
    assert_eq!(report["processors"], 2);
    assert_eq!(column(&report["loads"], "load"), ["idle", "computing", "blocking", "allocating"]);
    for load in report["loads"].as_array().unwrap() {
        let counts = column(&load["histogram"], "count");
        assert_eq!(counts.iter().map(|count| count.as_u64().unwrap()).sum::<u64>(), 51);
        assert_eq!(load["samples"], 51);
        let percentiles = ["p50_us", "p90_us", "p99_us", "p999_us", "max_us"];
        assert!(percentiles.map(|key| load[key].as_f64().unwrap()).is_sorted());
    }
    assert_eq!(report["loads"][0]["load_steps"], 0);
    assert!(report["machine"]["cpus"].as_u64().unwrap() > 0);
}

#[test]
fn a_cooperative_run_preempts_nothing_and_is_told_so() {
    let report: Value = serde_json::from_str(&briefly("--cooperative --json")).unwrap();
    assert_eq!(column(&report["loads"], "preemptions"), [0; 4]);
    assert_eq!(report["advice"][0]["cause"], "preemption-off");
}

#[test]
fn the_text_has_a_histogram_for_each_load_and_then_the_advice() {
    let text = briefly("--processors 1");
    let parts: Vec<_> = text.split("\n\n").collect();
    assert!(parts[0].ends_with("on 1 processor"), "{text}");
    let headings: Vec<_> = parts[1..].iter().flat_map(|it| it.split([':', '\n']).next()).collect();
    let expected =
        ["idle", "computing", "blocking", "allocating", "The machine", "What would improve it"];
    assert_eq!(headings, expected);
    assert!(parts[1..5].iter().all(|load| load.contains("p99.9") && load.contains('#')), "{text}");
}

#[test]
fn a_bad_option_is_refused_with_its_cause() {
    for (options, cause) in [
        ("--seconds 0", "from 0.1 to 3600"),
        ("--seconds -1", "from 0.1 to 3600"),
        ("--seconds NaN", "from 0.1 to 3600"),
        ("--seconds 1e99", "from 0.1 to 3600"),
        ("--seconds soon", "'soon' for '--seconds"),
        ("--processors 0", "'0' for '--processors"),
        ("--processors 65", "from 1 to 64"),
    ] {
        let Output { status, stdout, stderr } = latency(options);
        assert!(!status.success() && stdout.is_empty(), "{options}");
        assert!(String::from_utf8_lossy(&stderr).contains(cause), "{options}");
    }
}
