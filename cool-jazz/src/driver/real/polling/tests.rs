//! What the lookout is told, for schedules that a simulation sets up.

use std::future::pending;

use super::*;
use crate::{Flow, Handle, Runtime, Simulation, time};

const LONG: Duration = Duration::from_secs(1);

fn simulation() -> Simulation {
    Runtime::builder().simulate(0).unwrap()
}

fn listen(has_own_waker: bool) {
    let shared = Handle::current().unwrap().shared;
    let thread = shared.turn().unwrap();
    shared.lock().listen(thread, has_own_waker);
}

fn start_listener(simulation: &Simulation, priority: i32) {
    let listener = simulation.task("listener").priority(priority).spawn(async {
        listen(true);
        pending::<()>().await;
    });
    listener.unwrap();
}

/// Lets what has been started settle, and then keeps the processor busy at `priority`.
fn compute(simulation: &Simulation, priority: i32) {
    simulation.run_until(Duration::ZERO).unwrap();
    simulation.task("hog").priority(priority).spawn(time::work(LONG)).unwrap();
    simulation.run_until(Duration::ZERO).unwrap();
}

/// Just after a poll.
fn scope(simulation: &Simulation) -> Scope {
    let (mut polling, locked) = (Polling::new(), simulation.shared.lock());
    polling.note_poll(locked.now());
    polling.look(&locked, &Idle::new(Duration::ZERO)).0
}

#[test]
fn descriptors_are_watched_only_for_threads_that_could_preempt() {
    let cases: [(&[i32], i32, Scope); 7] = [
        (&[0], 0, Scope::Nothing),
        (&[0, 1], 1, Scope::Nothing),
        (&[1], 5, Scope::Nothing),
        (&[0, 1], 0, Scope::Urgent),
        (&[1, 9, 2], 5, Scope::Urgent),
        (&[0], -1, Scope::All),
        (&[-2, 0, 1], -1, Scope::All),
    ];
    for (listeners, running, expected) in cases {
        let simulation = simulation();
        listeners.iter().for_each(|&priority| start_listener(&simulation, priority));
        compute(&simulation, running);
        assert_eq!(scope(&simulation), expected, "{listeners:?} against {running}");
    }
}

#[test]
fn a_listener_that_is_lifted_while_it_waits_is_watched() {
    let simulation = simulation();
    let listener = simulation.thread("listener").spawn_fn((), async |_, (), _| {
        listen(true);
        pending::<crate::Result<Flow>>().await
    });
    let port = listener.unwrap().port();
    start_listener(&simulation, 0);
    simulation.run_until(Duration::ZERO).unwrap();
    port.send(()).try_now().unwrap();
    compute(&simulation, 1);
    assert_eq!(scope(&simulation), Scope::Nothing);
    port.send(()).priority(2).try_now().unwrap();
    assert_eq!(scope(&simulation), Scope::All);
}

#[test]
fn a_wait_outlasts_the_next_step_only_with_a_foreign_waker_and_never_the_thread() {
    for (has_own_waker, expected) in [(true, Scope::Nothing), (false, Scope::Urgent)] {
        let simulation = simulation();
        let listener = simulation.task("listener").priority(1).spawn(async move {
            listen(has_own_waker);
            time::sleep(LONG / 4).await;
            time::sleep(LONG / 4).await;
        });
        listener.unwrap();
        compute(&simulation, 0);
        assert_eq!(scope(&simulation), Scope::Urgent);
        simulation.run_until(LONG / 3).unwrap();
        assert_eq!(scope(&simulation), expected);
        simulation.run_until(LONG / 3).unwrap();
        assert!(!simulation.shared.lock().has_listeners());
    }
}

#[test]
fn the_lookout_is_rung_at_once_for_a_threat_and_otherwise_when_polls_are_overdue() {
    let (mut polling, idle) = (Polling::new(), Idle::new(Duration::ZERO));
    let (simulation, overdue) = (simulation(), Time::ZERO + PATIENCE);
    start_listener(&simulation, 0);
    compute(&simulation, 0);
    assert_eq!(polling.review(&simulation.shared.lock(), &idle), Some(overdue));
    assert_eq!(polling.review(&simulation.shared.lock(), &idle), None);

    start_listener(&simulation, 1);
    simulation.run_until(Duration::ZERO).unwrap();
    assert_eq!(polling.review(&simulation.shared.lock(), &idle), Some(Time::ZERO));
    assert_eq!(polling.look(&simulation.shared.lock(), &idle), (Scope::Urgent, overdue));

    simulation.run_until(overdue).unwrap();
    assert_eq!(polling.look(&simulation.shared.lock(), &idle), (Scope::All, Time::NEVER));
}
