//! The table, and what happens to text and to a closed pipe.

use std::fs::File;
use std::io;

use serde_json::json;

use crate::{assert_refused, command, pair, printed, saved, schedule, simulate};

#[test]
fn the_table_sums_up_each_task() {
    let expected = "\
fixed-priority on 1 processor for 28 µs, utilisation 0.97

task  released  finished  missed  worst response µs  deadline µs
a            6         6       0                  2            5
b            4         4       1                  8            7
";
    assert_eq!(printed(simulate(pair().to_string(), &["--policy", "fixed-priority"])), expected);
}

#[test]
fn names_stay_text() {
    let name = "\"音\"\n\u{1b}[2J\u{202e}\0";
    let mut set = pair();
    set["tasks"][0]["name"] = json!(name);
    assert_eq!(schedule(set.to_string(), &[])[name]["finish_us"][0], 2);

    let table = printed(simulate(set.to_string(), &[]));
    let rows: Vec<_> =
        table.lines().skip(3).map(|row| row.split_once("  0  ").unwrap().0).collect();
    let expected = [
        r#""音"\n\u{1b}[2J\u{202e}\u{0}         6         6     "#,
        r#"b                                    4         4     "#,
    ];
    assert_eq!(rows, expected);
}

#[test]
fn a_closed_pipe_is_no_error() {
    let file = saved(pair().to_string());
    for options in [&[][..], &["--json"]] {
        let (_, closed) = io::pipe().unwrap();
        assert_eq!(printed(command(file.path(), options).stdout(closed).output().unwrap()), "");
    }
}

#[test]
fn a_result_that_cannot_be_written_is_an_error() {
    let file = saved(pair().to_string());
    let full = File::options().write(true).open("/dev/full").unwrap();
    let output = command(file.path(), &[]).stdout(full).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot write the result"));
}

#[test]
fn a_refused_set_leaves_the_old_trace() {
    let (old, mut set) = (saved("old"), pair());
    set["tasks"][0]["cost_us"] = json!(5);
    let options = ["--policy", "cbs", "--trace", old.path().to_str().unwrap()];
    assert_refused(simulate(set.to_string(), &options), "refused");
    assert_eq!(std::fs::read(&old).unwrap(), b"old");
}
