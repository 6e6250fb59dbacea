//! Schedules small enough to work out on paper. A timeline has a letter for each microsecond.

use serde_json::{Value, json};

use crate::{pair, schedule};

#[track_caller]
fn check(set: &Value, options: &[&str], expected: &[(&str, &[u64], u64)]) {
    let expected = expected.iter().map(|&(name, finishes, missed)| {
        (name.to_owned(), json!({"finish_us": finishes, "missed": missed}))
    });
    assert_eq!(schedule(set.to_string(), options), Value::Object(expected.collect()));
}

#[test]
fn edf_preempts_only_for_an_earlier_deadline() {
    // aabbbbaabbbbaabaabbbaabbbbaa
    check(&pair(), &[], &[("a", &[2, 8, 14, 17, 22, 28], 0), ("b", &[6, 12, 20, 26], 0)]);
}

#[test]
fn the_policy_option_overrides_the_file() {
    // aabbbaabbbaabbbaabbbaabbbaab: b ends exactly at its deadline twice, which is no miss.
    let expected = [("a", &[2, 7, 12, 17, 22, 27][..], 0), ("b", &[8, 14, 20, 28], 1)];
    check(&pair(), &["--policy", "fixed-priority"], &expected);
}

#[test]
fn the_processors_option_overrides_the_file() {
    let expected = [("a", &[2, 7, 12, 17, 22, 27][..], 0), ("b", &[4, 11, 18, 25], 0)];
    check(&pair(), &["--processors", "2"], &expected);
}

#[test]
fn the_least_urgent_of_the_running_jobs_is_preempted_and_migrates() {
    // aaaab
    // bbccc
    let set = json!({"policy": "edf", "processors": 2, "horizon_us": 50, "tasks": [
        {"name": "a", "period_us": 50, "cost_us": 4, "deadline_us": 10},
        {"name": "b", "period_us": 50, "cost_us": 3, "deadline_us": 20},
        {"name": "c", "period_us": 50, "cost_us": 3, "deadline_us": 4, "offset_us": 2},
    ]});
    check(&set, &[], &[("a", &[4], 0), ("b", &[5], 0), ("c", &[5], 0)]);
}

#[test]
fn work_that_ends_at_a_release_is_not_preempted_first() {
    // aaabb
    let set = json!({"policy": "fixed-priority", "horizon_us": 10, "tasks": [
        {"name": "a", "period_us": 10, "cost_us": 3, "priority": -1},
        {"name": "b", "period_us": 10, "cost_us": 2, "offset_us": 3},
    ]});
    check(&set, &[], &[("a", &[3], 0), ("b", &[5], 0)]);
}

#[test]
fn a_late_job_delays_the_next_and_none_is_skipped() {
    // Job k is due at 2k + 4 and ends at 3k + 3, so all but the first two miss.
    let set = json!({"horizon_us": 3000, "tasks": [
        {"name": "a", "period_us": 2, "cost_us": 3, "deadline_us": 4},
    ]});
    let finishes: Vec<_> = (3..=3000).step_by(3).collect();
    check(&set, &[], &[("a", &finishes, 998)]);
}

#[test]
fn a_task_that_is_behind_has_the_deadline_of_its_oldest_job() {
    // aaaaaaaaabaaa: b is due at 7, after a's first three jobs, which are due at 2, 4 and 6.
    let set = json!({"policy": "edf", "horizon_us": 13, "tasks": [
        {"name": "a", "period_us": 2, "cost_us": 3},
        {"name": "b", "period_us": 100, "cost_us": 1, "deadline_us": 7},
    ]});
    check(&set, &[], &[("a", &[3, 6, 9, 13], 4), ("b", &[10], 1)]);
}

#[test]
fn jobs_that_do_not_finish_by_the_horizon_do_not_count() {
    let set = json!({"horizon_us": 10, "tasks": [
        {"name": "long", "period_us": 5, "cost_us": 11},
        {"name": "unreleased", "period_us": 5, "cost_us": 1, "offset_us": 11},
    ]});
    check(&set, &[], &[("long", &[], 0), ("unreleased", &[], 0)]);
}

#[test]
fn the_default_policy_goes_by_priority_and_then_by_deadline() {
    // cba
    let set = json!({"horizon_us": 10, "tasks": [
        {"name": "a", "period_us": 10, "cost_us": 1, "deadline_us": 1},
        {"name": "b", "period_us": 10, "cost_us": 1, "deadline_us": 9, "priority": 1},
        {"name": "c", "period_us": 10, "cost_us": 1, "deadline_us": 8, "priority": 1},
    ]});
    check(&set, &[], &[("a", &[3], 1), ("b", &[2], 0), ("c", &[1], 0)]);
}

#[test]
fn stride_shares_the_processor_by_weight() {
    // Light has three quanta of 1 ms by the time that heavy has had eleven.
    let set = json!({"policy": "stride", "horizon_us": 50_000, "tasks": [
        {"name": "light", "period_us": 50_000, "cost_us": 11_000},
        {"name": "heavy", "period_us": 50_000, "cost_us": 11_000, "weight": 3},
    ]});
    check(&set, &[], &[("light", &[22_000], 0), ("heavy", &[14_000], 0)]);
}

#[test]
fn the_greatest_times_do_not_overflow() {
    let most = 10_u64.pow(15);
    let set = json!({"policy": "edf", "horizon_us": most, "tasks": [
        {"name": "a", "period_us": most, "cost_us": 1, "offset_us": most - 1},
        {"name": "b", "period_us": most, "cost_us": most - 1},
    ]});
    check(&set, &[], &[("a", &[most], 0), ("b", &[most - 1], 0)]);
}
