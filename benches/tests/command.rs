//! The command, from outside. No test here depends on how fast anything is.

use std::process::{Command, Output};

use serde_json::Value;

fn benches(arguments: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_benches")).args(arguments.split(' ')).output().unwrap()
}

#[test]
fn an_unknown_scenario_lists_the_known_ones() {
    let output = benches("bebop");
    assert!(!output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("hop, call, pipeline"));
}

#[test]
fn a_choice_that_matches_no_row_is_an_error() {
    for arguments in ["hop --runtimes fifo", "hop --processors 100000"] {
        let output = benches(arguments);
        assert!(!output.status.success());
        assert!(String::from_utf8_lossy(&output.stderr).contains("no row has"));
    }
}

#[test]
fn the_chosen_rows_are_measured_in_child_processes() {
    let output = benches("hop --json --runtimes smol,tokio --processors 1 --repeats 2");
    assert!(output.status.success());
    let rows = serde_json::Deserializer::from_slice(&output.stdout).into_iter::<Value>();
    let rows: Vec<_> = rows.map(Result::unwrap).collect();
    assert_eq!(rows.iter().map(|row| &row["runtime"]).collect::<Vec<_>>(), ["tokio", "smol"]);
    for row in rows {
        assert!(row["value"].as_f64().unwrap() > 0.0);
        assert_eq!((&row["processors"], &row["repeats"]), (&1.into(), &2.into()));
    }
}
