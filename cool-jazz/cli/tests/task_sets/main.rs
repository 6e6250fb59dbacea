//! `jazz simulate`, `jazz analyze` and `jazz run`, from outside.

mod analysis;
mod comparison;
mod input;
mod output;
mod real;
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

fn jazz(subcommand: &str, contents: impl AsRef<[u8]>, options: &[&str]) -> Output {
    let (mut command, file) = (Command::new(env!("CARGO_BIN_EXE_jazz")), saved(contents));
    command.arg(subcommand).arg(file.path()).args(options).output().unwrap()
}

fn saved(contents: impl AsRef<[u8]>) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(contents.as_ref()).unwrap();
    file
}

fn simulate(contents: impl AsRef<[u8]>, options: &[&str]) -> Output {
    jazz("simulate", contents, options)
}

#[track_caller]
fn printed(output: Output) -> String {
    // On a busy machine any run may take long enough to show progress.
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(errors.lines().all(|line| line.ends_with('%')), "{errors}");
    assert!(output.status.success());
    String::from_utf8(output.stdout).unwrap()
}

/// The `tasks` of the JSON report.
#[track_caller]
fn schedule(contents: impl AsRef<[u8]>, options: &[&str]) -> Value {
    report("simulate", contents, options)["tasks"].take()
}

#[track_caller]
fn report(subcommand: &str, contents: impl AsRef<[u8]>, options: &[&str]) -> Value {
    let output = jazz(subcommand, contents, &[options, &["--json"]].concat());
    serde_json::from_str(&printed(output)).unwrap()
}

#[track_caller]
fn assert_refused(output: Output, cause: &str) {
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(error.starts_with("error: ") && error.contains(cause), "no {cause:?} in {error}");
    assert!(matches!(output.status.code(), Some(1 | 2)), "{}", output.status);
    assert_eq!(output.stdout, b"");
}

/// Two tasks that need 97% of a processor, which EDF can schedule and fixed priorities cannot.
fn pair() -> Value {
    json!({"policy": "edf", "processors": 1, "horizon_us": 28, "tasks": [
        {"name": "a", "period_us": 5, "cost_us": 2, "priority": 2},
        {"name": "b", "period_us": 7, "cost_us": 4, "priority": 1},
    ]})
}
