//! Task sets whose schedules were computed elsewhere.

use std::{env, fs};

use serde_json::{Value, json};

use crate::{report, schedule};

/// Each set's file name, the set, and its `expected`, which the command is not shown.
fn references() -> Vec<(String, Value, Value)> {
    let directory = env::var_os("TASK_SETS").expect("TASK_SETS names a directory of task sets");
    let entries = fs::read_dir(directory).expect("TASK_SETS names a directory");
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "json"));
    assert!(!paths.is_empty(), "the directory in TASK_SETS has no .json file");
    let read = |path: std::path::PathBuf| {
        let mut set: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
        let expected = set.as_object_mut().and_then(|set| set.remove("expected"));
        let expected = expected.unwrap_or_else(|| panic!("{} has no `expected`", path.display()));
        (path.display().to_string(), set, expected)
    };
    paths.into_iter().map(read).collect()
}

#[test]
#[ignore = "needs a directory of task sets in TASK_SETS"]
fn every_task_set_has_its_expected_schedule() {
    let differ = references()
        .into_iter()
        .filter(|(_, set, expected)| schedule(set.to_string(), &[]) != *expected);
    assert_eq!(differ.map(|(name, ..)| name).collect::<Vec<_>>(), [""; 0]);
}

#[test]
#[ignore = "needs a directory of task sets in TASK_SETS"]
fn no_expected_job_takes_longer_than_the_analysis_allows() {
    for (file, set, expected) in references() {
        let analysis = report("analyze", set.to_string(), &[]);
        for task in set["tasks"].as_array().unwrap() {
            let name = task["name"].as_str().unwrap();
            let (bound, jobs) = (&analysis["tasks"][name], &expected[name]);
            assert!(bound["verdict"] != "schedulable" || jobs["missed"] == json!(0), "{file}");
            let [offset, period] =
                ["offset_us", "period_us"].map(|it| task[it].as_u64().unwrap_or(0));
            for (finish, job) in jobs["finish_us"].as_array().unwrap().iter().zip(0..) {
                let response = finish.as_u64().unwrap() - offset - job * period;
                assert!(bound["response_us"].as_u64().is_none_or(|it| response <= it), "{file}");
            }
        }
    }
}
