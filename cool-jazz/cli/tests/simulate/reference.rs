//! Task sets whose schedules were computed elsewhere.

use std::{env, fs};

use serde_json::Value;

use crate::schedule;

#[test]
#[ignore = "needs a directory of task sets in TASK_SETS"]
fn every_task_set_has_its_expected_schedule() {
    let directory = env::var_os("TASK_SETS").expect("TASK_SETS names a directory of task sets");
    let entries = fs::read_dir(directory).expect("TASK_SETS names a directory");
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "json"));
    assert!(!paths.is_empty(), "the directory in TASK_SETS has no .json file");

    let total = paths.len();
    paths.retain(|path| {
        let mut set: Value = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
        // The command is not shown the answer.
        let expected = set.as_object_mut().and_then(|set| set.remove("expected"));
        let expected = expected.unwrap_or_else(|| panic!("{} has no `expected`", path.display()));
        schedule(set.to_string(), &[]) != expected
    });
    assert!(paths.is_empty(), "{} of {total} schedules differ: {paths:#?}", paths.len());
    println!("{total} schedules agree");
}
