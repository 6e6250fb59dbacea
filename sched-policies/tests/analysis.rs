//! The schedulability tests on published examples and at their edges. The `jazz` command's tests hold
//! them against the simulation.

use std::time::Duration;

use sched_policies::analysis::Verdict::{Schedulable, Unknown, Unschedulable};
use sched_policies::analysis::*;

const fn us(micros: u64) -> Duration {
    Duration::from_micros(micros)
}

/// Tasks of (cost, deadline, period), the most urgent first.
fn tasks(figures: &[(u64, u64, u64)]) -> Vec<Task> {
    let task = |(&(cost, deadline, period), rank): (_, i32)| {
        Task::new(us(cost), us(period)).deadline(us(deadline)).priority(-rank)
    };
    figures.iter().zip(0..).map(task).collect()
}

fn equals(figures: &[(u64, u64, u64)]) -> Vec<Task> {
    tasks(figures).into_iter().map(|task| task.priority(0)).collect()
}

fn responses(tasks: &[Task], processors: usize) -> Vec<(Option<u128>, Verdict)> {
    let responses = response_times(tasks, processors).into_iter();
    responses.map(|it| (it.time().map(|time| time.as_micros()), it.verdict())).collect()
}

#[test]
fn the_response_times_of_burns_and_wellings_in_any_order() {
    let mut set = tasks(&[(3, 7, 7), (3, 12, 12), (5, 20, 20)]);
    assert_eq!(responses(&set, 1), [3, 6, 20].map(|time| (Some(time), Schedulable)));
    set.rotate_left(1);
    assert_eq!(responses(&set, 1), [6, 20, 3].map(|time| (Some(time), Schedulable)));
}

#[test]
fn in_lehoczkys_example_the_fifth_job_is_the_slowest() {
    for (deadline, verdict) in [(117, Unschedulable), (118, Schedulable)] {
        let set = tasks(&[(26, 70, 70), (62, deadline, 100)]);
        assert_eq!(responses(&set, 1), [(Some(26), Schedulable), (Some(118), verdict)]);
    }
}

#[test]
fn blocking_delays_its_own_task_and_jitter_those_below() {
    let mut set = tasks(&[(2, 5, 5), (3, 20, 20)]);
    set[0] = set[0].blocking(us(1));
    assert_eq!(responses(&set, 1), [(Some(3), Schedulable), (Some(5), Schedulable)]);
    set[0] = set[0].jitter(us(3));
    assert_eq!(responses(&set, 1), [(Some(3), Unschedulable), (Some(7), Schedulable)]);
}

#[test]
fn overload_has_no_bound_and_spares_the_more_urgent() {
    let set = tasks(&[(4, 8, 8), (5, 99, 12), (5, 999, 20)]);
    let expected = [(Some(4), Schedulable), (Some(13), Schedulable), (None, Unschedulable)];
    assert_eq!(responses(&set, 1), expected);
    assert_eq!(edf_demand(&set).verdict(), Unschedulable);
    assert!((utilisation(&set) - 7.0 / 6.0).abs() < 1e-12);
}

#[test]
fn equals_each_wait_for_the_other() {
    let set = equals(&[(2, 4, 10), (3, 5, 10)]);
    assert_eq!(responses(&set, 1), [(Some(5), Unknown), (Some(5), Schedulable)]);
}

#[test]
fn the_demand_test_passes_what_the_density_bound_cannot() {
    let set = tasks(&[(50, 50, 100), (10, 100, 100)]);
    assert_eq!((edf_demand(&set).verdict(), density_bound(&set, 1)), (Schedulable, Unknown));
}

#[test]
fn the_demand_test_names_an_interval_that_is_too_short() {
    let mut set = tasks(&[(3, 4, 10), (2, 5, 10)]);
    assert_eq!(edf_demand(&set).verdict(), Schedulable);
    set[0] = set[0].blocking(us(1));
    let demand = edf_demand(&set);
    assert_eq!((demand.verdict(), demand.excess()), (Unschedulable, Some((us(5), us(6)))));
}

#[test]
fn priority_edf_orders_by_deadline_only_within_a_priority() {
    let mut set = equals(&[(2, 5, 5), (4, 7, 7)]);
    assert_eq!(priority_edf_demand(&set).verdict(), Schedulable);
    set[0] = set[0].priority(1);
    assert_eq!(priority_edf_demand(&set).excess(), Some((us(7), us(8))));
}

#[test]
fn a_load_of_exactly_one_is_schedulable_and_a_hair_more_is_not() {
    let primes = [10_007, 10_009, 10_037];
    let mut thirds = primes.map(|prime| Task::new(us(prime), us(3 * prime))).to_vec();
    assert_eq!(edf_demand(&thirds).verdict(), Schedulable);
    thirds.push(Task::new(Duration::from_nanos(1), Duration::from_secs(100_000)));
    assert_eq!(edf_demand(&thirds).verdict(), Unknown);
}

#[test]
fn the_multiprocessor_bound_is_sharp_and_rejects_dhalls_set() {
    assert_eq!(density_bound(&tasks(&[(1, 2, 2); 3]), 2), Schedulable);
    assert_eq!(density_bound(&tasks(&[(501, 1000, 1000); 3]), 2), Unknown);
    assert_eq!(density_bound(&tasks(&[(1, 2, 2); 5]), 2), Unschedulable);
    let dhall = tasks(&[(100, 100, 100), (2, 99, 99), (2, 99, 99)]);
    assert_eq!((density_bound(&dhall, 2), density_bound(&dhall, 3)), (Unknown, Schedulable));
    // With the long task most urgent, the others share the second processor.
    assert_eq!(responses(&dhall, 2), [100, 2, 4].map(|time| (Some(time), Schedulable)));
}

#[test]
fn extreme_figures_neither_overflow_nor_pass() {
    let (least, most) = (Duration::from_nanos(1), Duration::MAX);
    let huge = Task::new(most, most);
    for set in [
        vec![huge, huge, huge],
        vec![huge.blocking(most).jitter(most); 3],
        vec![Task::new(most, least), huge.priority(1), huge.priority(2)],
        vec![Task::new(least, most).deadline(Duration::ZERO)],
    ] {
        for processors in [0, 1, 2] {
            let each = response_times(&set, processors).into_iter().map(Response::verdict);
            assert_ne!(Verdict::of_all(each), Schedulable);
            assert_ne!(density_bound(&set, processors), Schedulable);
        }
        assert_eq!(priority_edf_demand(&set).verdict(), Unschedulable);
    }
    assert_eq!((edf_demand(&[]).verdict(), density_bound(&[], 0)), (Schedulable, Schedulable));
}
