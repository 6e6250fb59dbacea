//! `jazz simulate`, from outside.

mod input;
mod output;
mod reference;
mod schedules;

use std::io::Write;
use std::path::Path;
use std::process::{Command, Output};

use serde_json::{Value, json};
use tempfile::NamedTempFile;

fn command(file: &Path, options: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_jazz"));
    command.arg("simulate").arg(file).args(options);
    command
}

fn saved(contents: impl AsRef<[u8]>) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(contents.as_ref()).unwrap();
    file
}

fn simulate(contents: impl AsRef<[u8]>, options: &[&str]) -> Output {
    command(saved(contents).path(), options).output().unwrap()
}

#[track_caller]
fn printed(output: Output) -> String {
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    assert!(output.status.success());
    String::from_utf8(output.stdout).unwrap()
}

/// The `tasks` of the JSON report.
#[track_caller]
fn schedule(contents: impl AsRef<[u8]>, options: &[&str]) -> Value {
    let report = printed(simulate(contents, &[options, &["--json"]].concat()));
    serde_json::from_str::<Value>(&report).unwrap()["tasks"].take()
}

/// Two tasks that need 97% of a processor, which EDF can schedule and fixed priorities cannot.
fn pair() -> Value {
    json!({"policy": "edf", "processors": 1, "horizon_us": 28, "tasks": [
        {"name": "a", "period_us": 5, "cost_us": 2, "priority": 2},
        {"name": "b", "period_us": 7, "cost_us": 4, "priority": 1},
    ]})
}
